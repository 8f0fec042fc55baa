"""The quality of the study's scans: the review of each one, and the table of them all."""

from collections import Counter
from pathlib import Path

from smsi_bidsapp.group.base import Analysis, Outcome
from smsi_bidsapp.group.study import LeftOut
from smsi_bidsapp.io.derivatives.manifest import sources_of
from smsi_bidsapp.io.derivatives.provenance import FOUND_SCALE
from smsi_bidsapp.io.formats.tables import write_table
from smsi_bidsapp.io.inputs.ratings import DOUBT
from smsi_bidsapp.qc.group.cohort import CohortRecord, ReviewRecord, ScaleRecord, SettingRecord
from smsi_bidsapp.reports.group.cohort import cohort_section
from smsi_bidsapp.reports.group.review import reduced_glance, review_section
from smsi_bidsapp.reports.subject.stored import read_glance


class Review(Analysis):
    """Every scan with its verdict and thumbnail, to be rated. The excluded ones are shown too."""

    name = "review"

    def run(self, folder: Path) -> Outcome:
        study, cohort = self.study, self.study.cohort
        flags = {scan: ", ".join(reasons) for scan, reasons in study.outlier_reasons.items()}
        flags |= {member.source: "excluded" for member in cohort.excluded}
        everyone = sorted([*cohort.members, *cohort.excluded], key=lambda member: member.source)
        glances = {
            member.source: reduced_glance(read_glance(study.output, member.source), len(everyone))
            for member in everyone
        }
        unrated = {
            scan: glance.get("Verdict")
            for scan, glance in glances.items()
            if not study.ratings.of(scan).rating
        }
        section = review_section(everyone, glances, flags, study.ratings)
        return Outcome({}, [ReviewRecord(unrated)], section)


class Quality(Analysis):
    """qc.tsv and left_out.tsv, and the scans that stand out, are unlike or were left out."""

    name = "subjects"

    def run(self, folder: Path) -> Outcome:
        study, members = self.study, self.study.cohort.members
        rows = []
        for member, share in zip(members, study.outlying_shares, strict=True):
            reasons = study.outlier_reasons[member.source]
            flags = {
                "outlying_share": share,
                "outlier": bool(reasons),
                "outlier_reasons": ", ".join(reasons),
            }
            rows.append(member.identity | member.qc | flags)
        write_table(table := folder / "qc.tsv", rows)
        settings = [
            (ScaleRecord if name.endswith(FOUND_SCALE) else SettingRecord)(
                name, {m.source: m.settings[name] for m in members if name in m.settings}
            )
            for name in dict.fromkeys(name for member in members for name in member.settings)
        ]
        left_out = [*self.plan.left_out, *study.unselected]
        files = {"qc": table, "left_out": _write_left_out(folder / "left_out.tsv", left_out)}
        section = cohort_section(study.cohort, settings, left_out)
        if reason := study.variables.why_none:
            section.summary["Variables"] = f"None: {reason}"
        return Outcome(files, [*settings, self._record()], section)

    def _record(self) -> CohortRecord:
        study = self.study
        scans = [member.source for member in study.cohort.members]
        return CohortRecord(
            outlying=tuple(scan for scan in scans if study.outlier_reasons[scan]),
            left_out=tuple(dict.fromkeys(entry.name for entry in self.plan.left_out)),
            doubted=tuple(scan for scan in scans if study.ratings.of(scan).rating == DOUBT),
            unmatched=self._unmatched_ratings(),
            acquisitions=dict(Counter(filter(None, study.acquisitions))),
        )

    def _unmatched_ratings(self) -> tuple[str, ...]:
        """The names in the file of --exclude that belong to no scan in the output folder."""
        cohort, ratings = self.study.cohort, self.study.ratings
        known = [member.source for member in (*cohort.members, *cohort.excluded)]
        if ratings.unmatched(known):
            # The file may rightly name a subject that was not selected for this run.
            subjects = {name.partition("_")[0].removeprefix("sub-") for name in ratings}
            for subject in filter(str.isalnum, subjects):
                known += sources_of(self.study.output, subject)
        return tuple(ratings.unmatched(known))


def _write_left_out(path: Path, left_out: list[LeftOut]) -> Path:
    """It is written even if it has no rows, so that an earlier run's does not stay."""
    rows = (
        {"participant_id": name.partition("_")[0], "name": name, "reason": reason}
        for name, reason in sorted(left_out)
    )
    return write_table(path, rows, ("participant_id", "name", "reason"))
