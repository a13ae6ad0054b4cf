"""Every use of another library's internals, in one module for each library."""
