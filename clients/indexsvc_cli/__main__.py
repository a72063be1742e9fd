"""`python -m indexsvc_cli` is the `indexsvc` command."""

from indexsvc_cli.main import main

if __name__ == "__main__":  # Local Dask workers import this module too.
    main()
