"""What each sheet of a review's workbook shows, and how to read its columns."""

_AS_TOTALS = "The columns are those of the sheet 'Totals'."
GUIDE = {
    "totals": (
        "Actual and expected claims for the whole portfolio.",
        "The measure 'count' is the number of claims, and 'cost' is their total amount. For "
        "'severity', the expected amount is that of the claims that actually occurred. 'low' and "
        "'high' are the 95% interval of 'actual', and 'ratio low' and 'ratio high' are that of "
        "actual over expected. In the review, large claims are capped and the excess is spread "
        "over all claims, except in a column that says 'uncapped'.",
    ),
    "by_factor": ("Actual and expected claims in each band of each rating factor.", _AS_TOTALS),
    "by_exposure": ("Actual and expected claims by the size of a policy's exposure.", _AS_TOTALS),
    "by_peril": ("Actual and expected claims for each peril.", _AS_TOTALS),
    "mix": (
        "How the mix of business has changed.",
        "'before' and 'now' are a band's share of the exposure in the training data and in this "
        "portfolio. 'stability index' adds up, over a factor's bands, to its population stability "
        "index.",
    ),
    "score": (
        "The model's mean deviance, split into three parts. A lower deviance is better.",
        "'score' is the deviance. It equals 'uncertainty', the deviance of a flat price, less "
        "'discrimination', the gain from ranking the risks, plus 'miscalibration', the loss from "
        "prices that are too high or too low for their rank.",
    ),
    "alerts": (
        "Each statistically significant drift since the model was fitted. If the sheet has only "
        "headings, none was found.",
        "'before' and 'now' are actual over expected in the training data and in this portfolio, "
        "or for the measure 'mix' the band's share of the exposure. '(all)' is the whole "
        "portfolio. 'p value' is adjusted for the number of tests.",
    ),
    "gini": (
        "How well each price finds the policies that the other misprices.",
        "'in force' is the base, and 'challenger' is the other price. A Gini index of zero is no "
        "better than chance. 'low' and 'high' are its 95% interval.",
    ),
    "loss_ratios": (
        "Loss ratios, with the policies sorted into bands by their change of price.",
        "'change' is the band's average change, and 'current' and 'new' are its total premiums. "
        "'loss ratio' is the actual claims over the current premium, and 'new loss ratio' is the "
        "same over the new one. Columns that end in 'low' and 'high' are 95% intervals.",
    ),
    "changes": (
        "The dislocation: how many policies fall in each range of price change.",
        "'share' is the share of all policies, and 'current' is their current premium. New prices "
        "are scaled to the same total as the current ones.",
    ),
    "changes_by_factor": (
        "The dislocation in each band of each rating factor.",
        "'change' is the change in the band's total premium, so 0.05 is a rise of 5%. 'tenth' and "
        "'ninetieth' are the 10th and 90th percentiles of its policies' changes.",
    ),
    "largest_moves": (
        "The policies whose prices would rise most and fall most.",
        "'capped' is the new price under the cap on changes. 'main cause' is the rating factor "
        "that contributes most to the change.",
    ),
    "drivers": (
        "Which rating factors explain the price changes.",
        "'share' is the factor's share of the variance of the log changes, and 'typical change' "
        "is the average size of its effect. '(other)' is what no single factor explains.",
    ),
    "caps": (
        "How much accuracy is kept if each policy's price change is capped.",
        "A 'cap' of 0.15 allows 15% up or down, and 'inf' is no cap. 'at the cap' is the share of "
        "policies that reach it. 'gain' is the fall in deviance from the current prices, with its "
        "95% interval. 'gain kept' is its share of the gain with no cap, and is blank unless that "
        "gain is significant. 'mean change' is the average change, up or down.",
    ),
    "bounds": (
        "The same, where the tariff's own tables limit the changes through max_change.",
        "The columns are those of the sheet 'Caps'.",
    ),
    "trends": (
        "The yearly trend in claims, net of changes in the mix of business.",
        "A 'trend' of 0.05 is a rise of 5% a year, and 'low' and 'high' are its 95% interval. The "
        "measure 'cost' is the pure premium. 'years' is the time that the periods span.",
    ),
    "reconciliation": (
        "The steps from the totals in the input files to the totals that were reviewed.",
        "A negative figure is what a step left out.",
    ),
    "jumps": (
        "Large jumps and reversals between neighbouring bands of the tariff's one-way tables.",
        "'change' is the change in relativity between the bands 'from' and 'to'. A jump is a "
        "difference of over 25%, and a reversal is a change of direction of over 1%.",
    ),
    "revision": (
        "The relativities that the tariff changes from the current rates.",
        "'indicated' is what the cell's own training claims would give, with the largest capped. "
        "'credibility' is the share of the way from current to indicated that the proposal moves.",
    ),
}
