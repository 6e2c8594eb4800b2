"""Write the report: index.html, with each figure as PNG and PDF and each table as CSV."""

import base64
import json
import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.style

from mpipol import defaults
from mpipol.errors import InputError
from mpipol.report import sections, style
from mpipol.report.answer import findings
from mpipol.report.comparisons import Source, distinct, sky_title
from mpipol.results import tables
from mpipol.results.store import Results
from mpipol.version import __version__

_SECTIONS = {
    "answer": ("The answer", sections.answer_plots),
    "estimators": ("Estimators", sections.estimator_plots),
    "errors": ("Error bars and convergence", sections.error_plots),
    "scans": ("Multipoles, bins and telescopes", sections.scan_plots),
    "separation": ("B modes and the joint fit", sections.separation_plots),
    "maps": ("The sky", sections.map_plots),
}
_SIGNATURE = '<meta name="generator" content="mpipol'
_LINK = re.compile(r'href="(figures/[\w-]+\.(?:png|pdf)|tables/[\w-]+\.csv)"')


def write_report(
    paths: Sequence[str | Path], folder: str | Path, budget: float = defaults.BUDGET
) -> Path:
    """Draw what the results files hold, finished or not, and return the page's path.

    Requirements that the channel table lacks are the forecast's, for this `budget` on r.
    """
    if not 0 < budget < 1:
        raise InputError(f"the budget is a shift in r, above 0 and below 1, not {budget}.")
    if not paths:
        raise InputError("a report needs a results file.")
    files = distinct(map(Path, paths), Path.resolve)
    unique = len({file.name for file in files}) == len(files)
    with ExitStack() as stack:
        labels = [file.name if unique else str(file) for file in files]
        sources = [
            Source(label, stack.enter_context(Results(file)), budget)
            for label, file in zip(labels, files, strict=True)
        ]
        sources.sort(key=lambda source: source.completeness, reverse=True)
        output = _Output(Path(folder))
        output.clear()
        stack.enter_context(matplotlib.style.context(["default", style.RC]))
        contents = _contents(sources, output)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("mpipol", "report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    html = environment.get_template("page.html.j2").render(contents, version=__version__)
    output.page.write_text(html, encoding="utf-8", errors="replace")
    return output.page


@dataclass
class _Output:
    """The report's folder. It gives each figure and table a name of its own."""

    folder: Path
    taken: set[str] = field(default_factory=set)

    @property
    def page(self) -> Path:
        return self.folder / "index.html"

    def clear(self) -> None:
        """Remove an earlier report, whose figures would pass for this one's, and nothing else."""
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"{self.folder} is a file, and the report needs a folder.")
        if self.page.exists():
            earlier = self.page.read_text(encoding="utf-8", errors="replace")
            if _SIGNATURE not in earlier:
                raise InputError(f"{self.page} is no mpipol report, and is untouched.")
            for link in _LINK.findall(earlier):
                (self.folder / link).unlink(missing_ok=True)
            self.page.unlink()
        for name in ("figures", "tables"):
            (self.folder / name).mkdir(parents=True, exist_ok=True)

    def plot(self, plot: style.Plot) -> dict[str, Any]:
        stem = self._stem("figures", plot.name)
        plot.figure.savefig(png := self.folder / f"{stem}.png")
        plot.figure.set_layout_engine("none")  # it is laid out now, which takes most of the time
        plot.figure.savefig(self.folder / f"{stem}.pdf", dpi=200, metadata={"CreationDate": None})
        plot.figure.clear()
        return {"plot": plot, "stem": stem, "png": base64.b64encode(png.read_bytes()).decode()}

    def table(self, table: tables.Table, prefix: str = "") -> dict[str, Any]:
        stem = self._stem("tables", prefix + table.name)
        table.write_csv(self.folder / f"{stem}.csv")
        return {"table": table, "stem": stem}

    def _stem(self, kind: str, name: str) -> str:
        stem = base = f"{kind}/{re.sub(r'[^A-Za-z0-9-]+', '_', name)[:150]}"
        number = 1
        while stem.lower() in self.taken:
            number += 1
            stem = f"{base}_{number}"
        self.taken.add(stem.lower())
        return stem


def _contents(sources: Sequence[Source], output: _Output) -> dict[str, Any]:
    """What the template shows. The opening is about the first source."""
    lead, opening = sources[0], None
    overview = sections.files_table(sources), sections.overview_table(sources)
    if lead.runs:
        run = lead.runs[0]
        shown = [
            replace(
                tables.precision_table(lead.results, run.name, lead.requirements[0]),
                name="precision",
            )
        ]
        shown += tables.bmode_tables(lead.results)
        opening = {"run": run.name, "settings": run.description, "findings": findings(run)}
        opening["tables"] = [output.table(table) for table in shown]
    return {
        "opening": opening,
        "overview": [output.table(table) for table in overview if table.rows],
        "files": [_file(source, sources, output) for source in sources],
        "sections": [
            {"id": key, "title": title, "plots": [output.plot(plot) for plot in plots(sources)]}
            for key, (title, plots) in _SECTIONS.items()
        ],
    }


def _file(source: Source, sources: Sequence[Source], output: _Output) -> dict[str, Any]:
    results, prefix = source.results, f"{source.results.path.stem}_"
    precision = {
        run.name: tables.precision_table(results, run.name, source.requirements[0])
        for run in source.runs
    }
    return {
        "label": source.label,
        "sky": sky_title(source, sources),
        "progress": source.progress,
        "flagged": source.flagged,
        "notes": [*results.about["notes"], *tables.bmode_notes(results)],
        "parameters": json.dumps(results.parameters, indent=2, ensure_ascii=False),
        "versions": results.about["versions"],
        "tables": [output.table(table, prefix) for table in tables.summary_tables(results)],
        "precision": {name: output.table(table, prefix) for name, table in precision.items()},
    }
