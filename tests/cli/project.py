"""What the tests of the command line share."""


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}
