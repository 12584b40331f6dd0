package history

import "slices"

// A call is counted at its estimate by one replica, and corrected by whichever settles it. If the
// first crashes before it writes, or has yet to write, only the correction is stored. That alone
// would be a negative bill. But the correction also takes the call out of Unsettled, and its
// estimate out of UnsettledUnits, so those go below zero by just what is missing.

// restoreLostEstimates adds back the calls of which only the settlements are stored, and drops
// UnsettledUnits, which nothing shows. Calls that really are unsettled in the same usage hide as
// many lost ones.
func (u *Usage) restoreLostEstimates() {
	isUnsettledUnits := func(f Figure) bool { return f.Kind == UnsettledUnits }
	var mostLost int64
	// Count can append to the figures, and the new ones need no visit.
	for i := range len(u.Figures) {
		estimates := u.Figures[i]
		if !isUnsettledUnits(estimates) || estimates.whole >= 0 {
			continue
		}
		calls := Name{Kind: Unsettled, Label: estimates.Label}
		at := slices.IndexFunc(u.Figures, func(f Figure) bool { return f.Name == calls })
		if at < 0 || u.Figures[at].whole >= 0 {
			continue
		}
		mostLost = max(mostLost, -u.Figures[at].whole)
		u.Figures[at].Quantity = Quantity{}
		u.Count(Name{Kind: Units, Label: estimates.Label}, estimates.Negated())
		u.Count(Name{Kind: Estimated, Label: estimates.Label}, estimates.Negated())
	}
	// Their hits are not known, so each counts as one request.
	u.Allowed += mostLost
	u.Requests = u.Requests.Plus(Whole(mostLost))
	u.Figures = slices.DeleteFunc(u.Figures, isUnsettledUnits)
}
