"""From a YAML file and `--set` overrides to a checked config with absolute paths."""

import os
import posixpath
import re
from collections.abc import Iterable
from typing import Any, ClassVar

import yaml
from pydantic import ValidationError

from primer_ray.config.schema import Config
from primer_ray.errors import InputError, plain_disk_errors
from primer_ray.store import storage

# Far beyond any real config. They turn a data file given by mistake, or runaway aliases, into a quick error.
MAX_BYTES = 1_000_000
MAX_DEPTH = 16
MAX_NODES = 100_000
_PATH_KEYS = {("sources", "path"), ("sources", "stations"), ("ensembles", "points")}


class _Loader(yaml.SafeLoader):
    """Leaves scalars as text for the schema: YAML 1.1 takes 09:30 for 570, 010 for 8 and NO for false."""

    yaml_implicit_resolvers: ClassVar[dict[str, Any]] = {  # type: ignore[misc]
        first: [(tag, pattern) for tag, pattern in rules if tag.endswith((":null", ":merge"))]
        for first, rules in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(None, None, f"{key.value!r} is given twice", key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def _check_size(text: str) -> None:
    """Count nodes with aliases expanded, before anything is built: a few lines can stand for billions."""
    anchored: dict[str | None, int] = {}
    opened: list[tuple[str | None, int]] = []
    nodes = 0
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, nodes))
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            anchored[anchor] = nodes - before
        nodes += anchored.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if len(opened) > MAX_DEPTH or nodes > MAX_NODES:
            problem = f"over the limit of {MAX_DEPTH} levels or {MAX_NODES:,} values"
            raise yaml.MarkedYAMLError(None, None, problem, event.start_mark)  # type: ignore[arg-type]


def _parse(text: str, origin: str) -> Any:
    try:
        _check_size(text)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{origin}{line}: {error.problem}. Correct the YAML there.") from error
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{origin} is not YAML text: {str(error).splitlines()[0]}.") from error


def _read(url: str) -> str:
    """The config's text, whichever editor saved it."""
    try:
        local = storage.local_path(url)
        if local and local.stat().st_size > MAX_BYTES:
            raise InputError(f"{url} is over the limit of {MAX_BYTES:,} bytes for a config.")
        with plain_disk_errors(url):
            content = storage.read_bytes(url)
    except OSError as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read the config {url}: {cause}. `primer init FILE...` writes one.") from error
    marked = content[:2] in (b"\xff\xfe", b"\xfe\xff")
    text = content.decode("utf-16" if marked else "utf-8-sig", "replace")
    # A comment saved in a Windows code page does no harm; a path or a name would be misread.
    for line, row in enumerate(text.splitlines(), 1):
        if "\ufffd" in re.split(r"""(?:^|\s)#(?!.*["'][]},\s]*$)|^\s*#""", row)[0]:
            raise InputError(f"{url}, line {line}: not UTF-8 text. Save the config as UTF-8.")
    # Text copied from a web page has no-break spaces where YAML needs plain ones.
    return re.sub(r"(?m)(?:^|(?<=[:,-]))[ \xa0]+", lambda spaces: " " * len(spaces[0]), text)


def _inside_bucket(folder: str, path: str) -> str:
    """A relative path from a folder's URL. An object store would take `.` and `..` for names."""
    scheme, _, place = folder.rpartition("://")
    bucket, _, inside = place.partition("/")
    key = posixpath.normpath(posixpath.join(inside, path))
    if key.partition("/")[0] == "..":
        raise InputError(f"{path} leads from {folder} out of its bucket. Give a whole URL instead.")
    return f"{scheme}://{bucket}" + ("" if key == "." else f"/{key}")


def _absolute(path: Any, folder: str) -> Any:
    """A path, or a list of them, as seen from a folder or URL. What is no path is left for the schema to refuse."""
    if isinstance(path, list):
        return [_absolute(one, folder) for one in path]
    if not isinstance(path, str) or not path or "://" in path:
        return path
    path = os.path.expanduser(path)
    if "://" in folder and not os.path.isabs(path):
        return _inside_bucket(folder, path)
    return os.path.abspath(os.path.join(folder, path))


def _anchored(value: Any, keys: tuple[str, ...], folder: str) -> Any:
    """The value found under `keys`, with every path in it made absolute."""
    if keys == ("output",) or (len(keys) == 3 and (keys[0], keys[2]) in _PATH_KEYS):
        return _absolute(value, folder)
    if isinstance(value, dict) and len(keys) < 3:
        return {key: _anchored(inner, (*keys, key), folder) for key, inner in value.items()}
    return value


def _overridden(tree: Any, keys: tuple[str, ...], value: Any) -> Any:
    """A copy of the tree with one value replaced; None removes the key."""
    if not keys:
        return value
    branch = dict(tree) if isinstance(tree, dict) else {}
    branch[keys[0]] = _overridden(branch.get(keys[0]), keys[1:], value)
    return {key: inner for key, inner in branch.items() if inner is not None}


def parse_value(text: str, flag: str) -> Any:
    """A value from the command line: YAML if it is a list, a mapping, quoted or null; else plain text."""
    return _parse(text, flag) if text.strip()[:1] in "[{\"'" or text == "null" else text


def explain(error: ValidationError) -> str:
    """The first fault that pydantic found, as `key.path: cause`."""
    fault = error.errors()[0]
    place = ".".join(str(key) for key in fault["loc"] if not re.search(r"[\[(]", str(key)))
    cause = fault["msg"].removeprefix("Value error, ")
    if fault["type"] == "missing":
        cause = "this is required; add it"
    elif fault["type"] != "value_error":
        cause = f"{cause[0].lower()}{cause[1:]}, not {fault['input']!r:.60}"
    return f"{place}: {cause}" if place else cause


def load_config(path: str | os.PathLike[str], overrides: Iterable[str] = ()) -> Config:
    """Read a config.

    Args:
        path: A YAML file or fsspec URL. Paths in it are relative to it.
        overrides: Like `train.stage1.steps=500`. Paths in them are relative to the working directory.

    Raises:
        InputError: With the line or the key at fault.

    Example:
        >>> config = load_config("primer.yaml", ["seed=1", "ensembles.fused.members=100"])
    """
    url = os.fspath(path)
    tree = _parse(_read(url), url)
    if not isinstance(tree, dict):
        raise InputError(f"{url} holds no keys. A config needs `output` and `sources`; see `primer init`.")
    tree = _anchored(tree, (), os.path.dirname(url))
    for override in overrides:
        key, equals, text = override.partition("=")
        keys = tuple(key.strip().split("."))
        if not equals or not all(keys) or len(keys) > MAX_DEPTH:
            raise InputError(f"--set {override}: write it as key.path=value.")
        tree = _overridden(tree, keys, _anchored(parse_value(text, f"--set {key}"), keys, ""))
    try:
        return Config.model_validate({key: value for key, value in tree.items() if value is not None})
    except ValidationError as error:
        raise InputError(f"{url}: {explain(error)}") from error
