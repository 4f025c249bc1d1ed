"""The commands and calls that make a report again, in a folder of their own so that they destroy nothing."""

import re
from collections.abc import Mapping, Sequence
from html import escape
from itertools import groupby
from typing import NamedTuple

from jaxeco.checks.calls import asked, call_text
from jaxeco.core.errors import listing
from jaxeco.core.results.result import Result
from jaxeco.core.results.shell import command_line
from jaxeco.inference.base_result import InferenceResult
from jaxeco.inference.posterior import Posterior
from jaxeco.report.markup import paragraphs

_WORD = re.compile(r"""(?:"[^"]*"|'[^']*'|\S)+""")  # of a command, with its quotation marks


class Step(NamedTuple):
    """What added some sections to a report, or changed how it is drawn."""

    titles: Sequence[str]
    is_command: bool
    arguments: str  # of `jaxeco report` or `write_report`; empty if the fit's own command did it


def python_step(result: InferenceResult, extras: Mapping[str, Result], drawing: Mapping[str, object]) -> Step:
    """Of the extras, only those that were asked of this result can be repeated."""
    found = {title: asked(extra) for title, extra in extras.items()}
    calls = {title: one.calls for title, one in found.items() if one and one.estimates == result.estimates}
    entries = ", ".join(f"{title!r}: result{call}" for title, call in calls.items())
    arguments = [f"extras={{{entries}}}"] if calls else []
    arguments += [f"{name}={value!r}" for name, value in drawing.items() if value is not None]
    return Step(list(calls), False, ", ".join(arguments))


def _without_out(command: str) -> tuple[str, str]:
    """The command with no --out or --force, and the folder that it named."""
    kept, out, words = [], "", iter(_WORD.findall(command))
    for word in words:
        flag, equals, value = word.strip("\"'").partition("=")
        if flag == "--out":
            out = value if equals else next(words, "")
        elif flag != "--force":
            kept.append(word)
    return " ".join(kept), out


def _folder(out: str) -> str:
    names = re.findall(r"\w[\w-]*", re.split(r"[/\\]", out.strip("\"'").rstrip("/\\"))[-1])
    return "_".join([*(names or ["fit"]), "repeated"])


def _python_call(result: InferenceResult) -> str:
    verb = "sample" if isinstance(result, Posterior) else "fit"
    options = {**result.study.options, "seed": result.seed}
    return result.call or call_text(verb, result.model, result.data, options)


def _lines(result: InferenceResult, steps: Sequence[Step]) -> list[tuple[bool, str]]:
    """Each with whether it is a command."""
    is_typed = result.call.startswith("jaxeco ")
    command, out = _without_out(result.call) if is_typed else ("", "")
    folder = _folder(out)
    saved, page = f"{folder}/result.nc", f"{folder}/report.html"
    if is_typed:
        lines = [(True, f"{command} --out {folder} --force")]
    elif not steps:
        return [(False, _python_call(result))]
    else:
        lines = [(False, f"result = {_python_call(result)}")]
        lines += [(False, f"result.save({saved!r})")] if any(step.is_command for step in steps) else []
    model = ", model" if result.model.spec.origin.kind == "python" else ""
    for step in steps:
        if step.is_command:
            lines.append((True, f"{command_line(['jaxeco', 'report', folder])} {step.arguments} --force"))
            continue
        if lines[-1][0]:
            lines.append((False, f"result = je.load({saved!r}{model})"))
        lines.append((False, f"je.write_report(result, {page!r}, {step.arguments}, keep={page!r})"))
    return lines


def repeating(result: InferenceResult, steps: Sequence[Step], added: Sequence[str]) -> str:
    """How to repeat the fit and each step, and which of the `added` sections that leaves out."""
    lead = (
        "To repeat it:"
        if result.call
        else "The file does not hold the original call. With the options that it kept:"
    )
    blocks: list[str] = []
    for is_command, lines in groupby(
        _lines(result, [one for one in steps if one.arguments]), lambda line: line[0]
    ):
        lead = f"Then, {'at the command line' if is_command else 'in Python'}:" if blocks else lead
        code = escape("\n".join(text for _, text in lines))
        blocks.append(f"{paragraphs([lead])}<pre>{code}</pre>")
    if unknown := [title for title in added if not any(title in step.titles for step in steps)]:
        blocks.append(paragraphs([f"How these were made is not recorded: {listing(unknown)}."]))
    return "".join(blocks)
