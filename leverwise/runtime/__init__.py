"""Where things are kept and computed: files or object storage, this process or Ray."""
