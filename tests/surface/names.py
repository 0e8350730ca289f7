"""How a name is written as a line, and how today's lines are compared with the released ones.

`a.b` is a field of an object, `a[]` is any item of a list, and `a.*` is any entry of a table whose keys
the user chooses. `a = x` says that `x` is one of the values of `a`. An input that may be left out ends
in `(optional)`.
"""

from pathlib import Path

RELEASED = Path(__file__).with_name("released")
OPTIONAL = " (optional)"


def input_line(name, required):
    return name if required else name + OPTIONAL


def schema_lines(schema, document=None, *, is_input, path=""):
    """The fields and enum values of a JSON schema. Its references point into `document`."""
    document = document or schema

    def lines_of(inner, inner_path):
        return schema_lines(inner, document, is_input=is_input, path=inner_path)

    if "$ref" in schema:
        target = document
        for step in schema["$ref"].split("/")[1:]:
            target = target[step]
        yield from lines_of(target, path)
    for keyword in ("anyOf", "oneOf", "allOf"):
        for alternative in schema.get(keyword, ()):
            yield from lines_of(alternative, path)
    for value in [schema["const"]] if "const" in schema else schema.get("enum", ()):
        yield f"{path} = {value}"
    for name, field in schema.get("properties", {}).items():
        yield input_line(_below(path, name), required=not is_input or name in schema.get("required", ()))
        yield from lines_of(field, _below(path, name))
    for item in [schema.get("items"), *schema.get("prefixItems", ())]:
        if isinstance(item, dict):
            yield from lines_of(item, f"{path}[]")
    for entry in [schema.get("additionalProperties"), *schema.get("patternProperties", {}).values()]:
        if isinstance(entry, dict):
            yield from lines_of(entry, _below(path, "*"))


def value_lines(value, *, skip_inside=(), with_values=(), path=""):
    """The fields of a JSON value.

    The fields in `skip_inside` have keys that are data. Of those in `with_values`, the value is a name too.
    """
    options = {"skip_inside": skip_inside, "with_values": with_values}
    if isinstance(value, dict):
        for name, inner in value.items():
            yield _below(path, name)
            if name not in skip_inside:
                yield from value_lines(inner, **options, path=_below(path, name))
    elif isinstance(value, list):
        for item in value:
            yield from value_lines(item, **options, path=f"{path}[]")
    elif path.rpartition(".")[2].removesuffix("[]") in with_values:
        yield f"{path} = {value}"


def _below(path, name):
    return f"{path}.{name}" if path else name


def under(heading, lines):
    """The heading as a line of its own, and in front of each of the lines."""
    return {heading, *(f"{heading} {line}" for line in lines)}


def withdrawn(released, today):
    """A sentence for each released line that no longer holds. A required input may become optional."""
    problems = []
    for line in sorted(released - today):
        if line + OPTIONAL not in today:
            is_required_now = line.removesuffix(OPTIONAL) in today
            problems.append(f"{'now required' if is_required_now else 'gone'}: {line}")
    return problems


def read_list(kind, folder=RELEASED):
    return set((folder / f"{kind}.txt").read_text(encoding="utf-8").splitlines())


def add_to_list(kind, today, folder=RELEASED):
    """Returns the lines that were new. No line is ever removed."""
    path = folder / f"{kind}.txt"
    released = read_list(kind, folder) if path.exists() else set()
    path.write_text("".join(f"{line}\n" for line in sorted(released | today)), encoding="utf-8")
    return today - released
