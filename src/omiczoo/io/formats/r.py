"""R's .rds and .rda files: matrices, data frames, tables and Bioconductor's containers."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from omiczoo.io.files import PathLike, locate, open_bytes, optional
from omiczoo.io.formats.base import MATRIX, Format, Stored
from omiczoo.io.limits import check_size
from omiczoo.validation.errors import InputError, listing


def read_r_frames(path: PathLike) -> dict[str, pd.DataFrame]:
    """Every matrix and data frame of a file, by its name in R. That of an .rds file is ""."""
    return {name: found.frame for name, found in _read_all(locate(path)[0]).items()}


def _load(path: str, part: str | None) -> Stored:
    """The file's only object or first assay, or the one that `part` names."""
    found = _read_all(path)
    if part is not None:
        chosen = [name for name in found if part in (name, name.lstrip("$"), *name.split("$"))]
    else:
        single = len({name.partition("$")[0] for name in found}) == 1
        chosen = list(found) if single and (len(found) == 1 or _are_assays(found)) else []
        expressions = [name for name in found if name.endswith("$E") and found[name].container]
        chosen = chosen or (expressions if single and len(expressions) == 1 else [])
    if not chosen:
        names = [name.lstrip("$") for name in found]
        likely = next((name for name in names if name.split("$")[-1] in ("counts", "E")), names[0])
        raise InputError(
            f"{path} holds {listing(names, 20)}. Choose one by writing the path as {path}#{likely}"
        )
    stored = found[chosen[0]]
    return stored._replace(container=stored.container or stored.sheet is not None)


def _are_assays(found: Mapping[str, Stored]) -> bool:
    first, *others = (each.sheet for each in found.values())
    return first is not None and all(other is not None and first.equals(other) for other in others)


def _read_all(path: str) -> dict[str, Stored]:
    rdata = optional("rdata", "r", f"Reading {path}")
    with open_bytes(path) as stream:
        content = stream.read()
    workspace = content.startswith(b"RD")
    found: dict[str, Stored] = {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about classes that stay as their slots
            parsed = rdata.parser.parse_data(content, extension=".rda" if workspace else ".rds")
            _blank_code(parsed.object, rdata.parser)
            classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "table": _table, "xtabs": _table}
            objects = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
        for name, value in (objects if workspace else {"": objects}).items():
            found |= _frames(str(name), value)
    except Exception as error:  # rdata has no error class of its own
        raise InputError(
            f"{path} is R data that cannot be read ({type(error).__name__}: {error}). In R, save "
            "the plain matrix with saveRDS, or write it with write.csv."
        ) from None
    if not found:
        raise InputError(
            f"{path} holds no matrix, data frame or SummarizedExperiment. In R, take the matrix "
            "out of its object and save it with saveRDS."
        )
    for each in found.values():
        check_size(path, each.frame.size, "values")
    return found


def _blank_code(root: Any, parser: Any) -> None:
    """Make NULL of functions and formulas, such as DESeq2's, on which rdata's conversion fails."""
    kinds, waiting, seen = parser.RObjectType, [root], set()
    while waiting:
        node = waiting.pop()
        if not isinstance(node, parser.RObject) or id(node) in seen:
            continue
        seen.add(id(node))
        if node.info.type in (kinds.CLO, kinds.LANG, kinds.BCODE):
            node.info.type, node.info.object, node.attributes = kinds.NILVALUE, False, None
            continue
        if node.info.type == kinds.LIST and _tag(node) == b"dimnames":
            _name_axes(node.value[0])
        waiting += [node.attributes, node.referenced_object]
        if node.info.type == kinds.ENV:
            waiting += vars(node.value).values()
        elif node.info.type in (kinds.LIST, kinds.VEC):
            waiting += node.value


def _tag(node: Any) -> bytes | None:
    symbol = node.tag and (node.tag.referenced_object or node.tag)
    return getattr(symbol.value, "value", None) if symbol else None


def _name_axes(dimnames: Any) -> None:
    """`table(a, b)` may name its axes "", and rdata would take them for one."""
    if dimnames.attributes is not None and _tag(dimnames.attributes) == b"names":
        names = dimnames.attributes.value[0].value
        given = [name.value for name in names]
        for axis, name in enumerate(names, 1):
            if not name.value or given.count(name.value) > 1:
                name.value = b"x%d" % axis


def _table(counts: Any, attributes: Mapping[str, Any]) -> pd.DataFrame:
    """A contingency table, as its cells."""
    levels = attributes.get("dimnames")
    if not isinstance(levels, Mapping) or len(levels) != np.ndim(counts):
        levels = {f"x{axis}": counts[name].values for axis, name in enumerate(counts.dims, 1)}
    factors = [pd.Categorical(values, values) for values in levels.values()]
    cells = pd.MultiIndex.from_product(factors, names=list(levels)).to_frame(index=False)
    return cells.assign(count=np.asarray(counts).ravel())


def _frames(name: str, value: Any) -> dict[str, Stored]:
    """Parts of an object are named as in R: `object$part`."""
    if (frame := _frame(value)) is not None:
        return {name: Stored(frame)}
    if hasattr(value, "assays") and hasattr(value, "colData"):
        return _experiment(name, value)
    if hasattr(value, "assayData") and hasattr(value, "phenoData"):  # an ExpressionSet
        frame, sheet = _frame(value.assayData.get("exprs")), _frame(value.phenoData.data)
        rows = _frame(getattr(getattr(value, "featureData", None), "data", None))
        return {} if frame is None else {name: Stored(frame, sheet, rows)}
    if isinstance(value, list):
        value = dict(enumerate(value, 1))
    if not isinstance(value, Mapping):
        return {}
    parts = {key: _frame(value.get(key)) for key in ("counts", "samples", "E", "targets", "genes")}
    if (counts := parts["counts"]) is not None and (sheet := parts["samples"]) is not None:
        sizes = None  # of edgeR's DGEList, unless calcNormFactors was never called
        if {"lib.size", "norm.factors"} <= set(sheet) and (sheet["norm.factors"] != 1).any():
            sizes = (sheet["lib.size"] * sheet["norm.factors"]).rename("the DGEList's norm.factors")
        return {name: Stored(counts, sheet, parts["genes"], library_sizes=sizes)}
    found: dict[str, Stored] = {}
    for key, part in value.items():
        found |= _frames(f"{name}${key}", part)
    if (logs := parts["E"]) is not None and {"targets", "weights", "design"} & set(value):
        sheet = parts["targets"]  # of limma's EList
        if (
            sheet is not None
            and len(sheet) == logs.shape[1]
            and sheet.index.inferred_type != "string"
        ):
            sheet = sheet.set_axis(logs.columns)
        scale = "log" if "weights" in value else "auto"
        return found | {f"{name}$E": Stored(logs, sheet, parts["genes"], True, scale)}
    return found


def _experiment(name: str, experiment: Any) -> dict[str, Stored]:
    """A SummarizedExperiment, or a subclass such as DESeq2's, which keeps its names apart."""
    holder = experiment.assays
    # Before Bioconductor 3.10 the assays were kept in an environment.
    assays = (holder.data if hasattr(holder, "data") else vars(holder)[".xData"]["data"]).listData
    ranges = getattr(experiment, "rowRanges", None)
    holders = experiment, getattr(ranges, "partitioning", None), getattr(ranges, "ranges", None)
    ids = next((n for h in holders if (n := _names(getattr(h, "NAMES", None))) is not None), None)
    sheet, rows, found = _frame(experiment.colData), _row_data(experiment, ranges), {}
    for key, assay in assays.items() if isinstance(assays, Mapping) else enumerate(assays, 1):
        if (frame := _frame(assay)) is not None and sheet is not None:
            frame = frame if ids is None else frame.set_axis(ids)
            if _names(experiment.colData.rownames) is not None:
                frame = frame.set_axis(sheet.index, axis=1)
            named, sizes = sheet.set_axis(frame.columns.map(str)), None
            if key == "counts" and "sizeFactor" in named:
                sizes = named["sizeFactor"].rename("DESeq2's size factors")
            found[f"{name}${key}"] = Stored(frame, named, rows, one_based=True, library_sizes=sizes)
    return found


def _row_data(experiment: Any, ranges: Any) -> pd.DataFrame | None:
    """The coordinates, and rowData, which a ranged experiment keeps with its ranges."""
    parts = [
        _coordinates(ranges),
        *(_frame(getattr(x, "elementMetadata", None)) for x in (ranges, experiment)),
    ]
    kept = [part.reset_index(drop=True) for part in parts if part is not None and part.shape[1]]
    return pd.concat(kept, axis=1) if kept else None


def _coordinates(ranges: Any) -> pd.DataFrame | None:
    """Of a GRanges, or the span of each element of a GRangesList."""
    if hasattr(ranges, "unlistData"):
        parts, ends = _coordinates(ranges.unlistData), np.asarray(ranges.partitioning.end)
        if parts is None or parts.empty:
            return None
        owner = np.searchsorted(ends, np.arange(len(parts)), side="right")
        spans = parts.groupby(owner).agg({"chrom": "first", "start": "min", "end": "max"})
        return spans.reindex(range(len(ends)))
    if not hasattr(ranges, "seqnames") or not hasattr(ranges.ranges, "width"):
        return None
    chrom = np.repeat(np.asarray(ranges.seqnames.values, object), ranges.seqnames.lengths)
    start = np.asarray(ranges.ranges.start)
    return pd.DataFrame({"chrom": chrom, "start": start, "end": start + ranges.ranges.width - 1})


def _names(value: Any) -> pd.Index | None:
    """An empty slot holds a marker in place of NULL."""
    return pd.Index(value.tolist()) if isinstance(value, np.ndarray) and value.size else None


def _frame(value: Any) -> pd.DataFrame | None:
    if isinstance(value, pd.DataFrame):
        rows = value.index.tolist()
        numbered = rows == list(range(1, len(rows) + 1))
        frame = value.reset_index(drop=True) if numbered else value.set_axis(rows)
        return frame.rename(columns=str)
    if hasattr(value, "listData") and hasattr(value, "nrows"):  # S4Vectors' DataFrame
        rows = _names(value.rownames)
        rows = pd.RangeIndex(int(value.nrows[0])) if rows is None else rows
        columns = value.listData if isinstance(value.listData, Mapping) else {}
        plain = {str(k): v for k, v in columns.items() if getattr(v, "shape", ()) == rows.shape}
        return pd.DataFrame(plain, rows)
    if all(hasattr(value, slot) for slot in ("i", "p", "x", "Dim")):  # Matrix's dgCMatrix
        from scipy.sparse import csc_array

        check_size("A sparse matrix", int(value.Dim[0]) * int(value.Dim[1]), "values")
        dense = csc_array((value.x, value.i, value.p), tuple(value.Dim)).toarray()
        names = value.Dimnames.values() if isinstance(value.Dimnames, Mapping) else value.Dimnames
        return pd.DataFrame(dense, *map(_names, names))
    if getattr(value, "ndim", 0) != 2:
        return None
    frame = value.to_pandas() if hasattr(value, "to_pandas") else pd.DataFrame(value)
    if isinstance(frame.index, pd.RangeIndex):  # a matrix has no column of ids to look for
        frame = frame.set_axis((frame.index + 1).astype(str))
    return frame.rename_axis(index=None, columns=None)


R_DATA = Format(
    "R data", MATRIX, signatures=(b"RDX2", b"RDX3", b"RDA2", b"RDA3", b"X\n\0\0"), load=_load
)
