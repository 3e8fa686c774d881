"""One call on concrete arrays, and the record that a solve leaves behind."""
