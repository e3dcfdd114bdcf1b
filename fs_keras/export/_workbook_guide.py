"""The sheet that explains a tariff's workbook."""

from xlsxwriter import Workbook

from fs_keras.export._text_sheet import write_text_sheet

GUIDE_SHEET = "Guide"
_TOPICS = {
    "The price": "The price is exactly the base rate times one relativity from each table. In a "
    "fitted tariff it is the expected cost of claims, with no loading for expenses or profit. The "
    "pure premium, also called the loss cost, is the claim frequency times the claim severity. A "
    "tariff with perils adds up the perils that a policy covers.",
    "The sheets": "'Calculator' prices one policy. 'Base rates' holds the base rates and the "
    "settings. Each rating table has a sheet, whose name has F for frequency, S for severity or C "
    "for cost, which is a table of the pure premium itself. A table of two rating factors is an "
    "interaction.",
    "Bands of a number": "A band includes its 'From' value and excludes its 'Below' value. A blank "
    "edge means that there is no limit. The line '(missing)' prices a missing value.",
    "Groups of levels": "Levels that share a relativity form a group. The list to the right of "
    "the table says which group each level is in. A level that is not listed is priced by the "
    "line '(unseen)', unless the setting 'unknown' refuses it.",
    "The 95% interval": "It shows the random variation in the cell's own claims, with the other "
    "tables held fixed. It leaves out the uncertainty in those tables, in the choice of the bands, "
    "and in any smoothing by the teacher, which is the model that the tables were fitted to.",
    "The experience": "The exposure, the claims and actual over expected are those of the "
    "training data. They are for information, and do not affect any price.",
    "Making changes": "To change a price, type in a shaded cell of a table or of 'Base rates'. The "
    "calculator follows your changes, and the fs-keras commands accept the saved workbook in place "
    "of a model file. A change alters the total premium, which Tariff.rebalance restores.",
}
_REVISION_TOPICS = {
    "Changes from current rates": "'Relativity' is the proposed value, and 'Current' is today's. "
    "'Indicated' is what the cell's own claims would give, with the largest capped. 'Credibility' "
    "is the share of the way from current to indicated that the proposal has moved.",
}


def write_guide(book: Workbook, is_revised: bool) -> None:
    topics = _TOPICS | (_REVISION_TOPICS if is_revised else {})
    write_text_sheet(book, GUIDE_SHEET, {"Topic": 28, "Explanation": 110}, topics.items())
