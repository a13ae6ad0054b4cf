"""Every use of another library's internals."""
