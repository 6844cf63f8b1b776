"""Install conda-forge packages with no conda tool: rattler_install.py PREFIX SPEC..."""

import asyncio
import sys

from rattler import MatchSpec, VirtualPackage, install, solve


async def create(prefix: str, specs: list[str]) -> None:
    # Given strings, solve() parses strictly and refuses conda's name=version=build.
    parsed = [MatchSpec(spec, strict=False) for spec in specs]
    records = await solve(["conda-forge"], parsed, virtual_packages=VirtualPackage.detect())
    # Conda runs the packages' post-link scripts too.
    await install(records, prefix, execute_link_scripts=True, show_progress=sys.stderr.isatty())


if __name__ == "__main__":
    asyncio.run(create(sys.argv[1], sys.argv[2:]))
