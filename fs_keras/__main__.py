"""Runs the command line as `python -m fs_keras`."""

from fs_keras.cli import main

if __name__ == "__main__":
    main()
