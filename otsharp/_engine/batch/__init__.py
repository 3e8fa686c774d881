"""Cut a batch into chunks, solve each, and join what is computed from them."""
