"""``pagnn configs``: list the shipped configs."""

import argparse

from pagnn_lightning.config_files import shipped_configs


def main(command: str, arguments: list[str]) -> None:
    """List each shipped config with the comment on its first line."""
    argparse.ArgumentParser("pagnn configs", description=main.__doc__).parse_args(arguments)
    for name, path in shipped_configs().items():
        first_line = path.read_text("utf-8").splitlines()[0]
        print(f"{name:42}{first_line.removeprefix('# ')}")
