"""An estimator's signature and `help()` text, from its declaration."""

import inspect
import textwrap
from collections.abc import Sequence

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.models.declaration import Option, Parameter

_SHAPES = {
    "scalar": "(...)",
    "direction": "(..., 3 for each fascicle)",
    "fascicles": "(..., fascicles)",
    "harmonics": "(..., 45)",
    "volumes": "(..., n)",
}


def signature_of(options: Sequence[Option]) -> inspect.Signature:
    argument = inspect.Parameter
    return inspect.Signature([
        argument("self", argument.POSITIONAL_OR_KEYWORD),
        argument("acquisition", argument.POSITIONAL_OR_KEYWORD, annotation=Acquisition),
        *(argument(o.name, argument.KEYWORD_ONLY, default=o.default) for o in options),
    ])  # fmt: skip


def help_text(
    opening: str, needs: str, caveat: str, options: Sequence[Option], maps: Sequence[Parameter]
) -> str:
    arguments = [
        _entry("acquisition : Acquisition", f"One entry per volume. It needs: {needs}"),
        *(_entry(f"{o.name} : {o.accepts}, default {o.default!r}", o.meaning) for o in options),
    ]
    results = [_entry(f"{p.name} : {_SHAPES[p.kind]}, {p.unit}", p.description) for p in maps]
    return "\n\n".join([
        inspect.cleandoc(opening),
        textwrap.fill(caveat, 92),
        "\n".join(["Parameters", "----------", *arguments]),
        "\n".join(["Maps, for data of shape (..., volumes)", "-" * 38, *results]),
    ])  # fmt: skip


def _entry(heading: str, text: str) -> str:
    return f"{heading}\n{textwrap.indent(textwrap.fill(f'{text}.', 88), '    ')}"
