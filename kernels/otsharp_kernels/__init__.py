"""Compiled kernels beneath otsharp. They take plain arrays and are not a public interface."""
