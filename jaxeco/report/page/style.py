"""The report's style sheet. Nothing scrolls sideways: a table that lacks room is stacked, row by row."""

from jaxeco.report.markup import TABLE_WIDTHS

_PAGE = """
body{font:16px/1.5 system-ui,sans-serif;color:#1c1c1c;background:#fff}
body{max-width:60rem;margin:2rem auto;padding:0 1rem;overflow-wrap:anywhere}
h1{font-size:1.6rem;margin-bottom:.2rem}h2{font-size:1.2rem;margin-top:2.2rem;border-bottom:1px solid #ddd}
math{font-size:1.1em}pre{font-size:.85rem;white-space:pre-wrap;background:#f5f5f5;padding:.6rem}
figure{margin:1.2rem 0}img{max-width:100%}.small,figcaption{color:#555;font-size:.9rem}
.wide{container-type:inline-size;overflow-x:auto;font-size:.92rem}
table{border-collapse:collapse;font-variant-numeric:tabular-nums;font-size:inherit;margin:.6rem 0}
th,td{padding:.2rem .8ch;text-align:right;border-bottom:1px solid #e6e6e6}
th{vertical-align:bottom;font-weight:400;background:#f0f0f0;border-color:#888}
td{white-space:nowrap;vertical-align:top}.text{text-align:left;white-space:normal}
.verdict{padding:.3rem 1rem;border-left:5px solid #009E73;background:#eef8f4;margin:1rem 0}
.verdict ul{padding-left:1.2rem}.warning{border-left:5px solid;padding:.3rem 1rem}
.caution,.warning{border-color:#E69F00;background:#fdf6e6}.failed{border-color:#D55E00;background:#fdeee6}
@media (max-width:32rem){.wide{font-size:.8rem}}
@media print{body{font-size:10pt;max-width:none;margin:0}.wide,pre,.small,figcaption{font-size:8pt}
th,td{padding:.1rem .8ch}.wide{overflow:visible}
img{max-height:5in;object-fit:contain}h2{break-after:avoid}figure,tr,.verdict{break-inside:avoid}}
"""
_STACKED = (
    "& table,& tbody{display:block}"
    "& tr{display:flex;flex-wrap:wrap;column-gap:2.5ch;padding:.3rem 0;border-bottom:1px solid #ccc}"
    "& tr:first-child,& td:empty{display:none}& td{padding:0;border:0;text-align:left;white-space:normal}"
    "& td::before{content:attr(data-of) ' ';color:#666;font-weight:400}"
    "& td:first-child{width:100%;font-weight:600}"
)
STYLE = (
    _PAGE
    + _STACKED.replace("&", ".stacked")
    + "".join(
        f"\n@container (max-width:{width}ch){{{_STACKED.replace('&', f'.needs-{width}')}}}"
        for width in TABLE_WIDTHS
    )
)
