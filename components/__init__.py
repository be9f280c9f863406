"""The pipelines' steps: each reads artifacts, calls the library and writes artifacts."""
