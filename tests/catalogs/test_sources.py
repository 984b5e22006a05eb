from pathlib import Path

from sarflow.catalogs import sources


def test_the_quick_scan_of_our_imports_finds_what_the_parser_finds():
    """A missed import would leave a stale result in the cache."""
    root = Path(__file__).parents[2]
    paths = [path for folder in ("stages", "catalogs", "pipeline") for path in (root / folder).rglob("*.py")]
    for path in [*paths, root / "deploy/src/sarflow/algorithms.py"]:
        text = path.read_text()
        package = ".".join(["sarflow", *path.relative_to(root).parent.parts])
        parsed = set(filter(sources.own_module, sources._imports(text, package)))
        assert parsed == set(filter(sources.own_module, sources._own_imports(text))), path
    assert len(paths) > 200
