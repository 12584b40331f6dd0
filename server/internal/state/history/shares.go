package history

import (
	"encoding/binary"
	"slices"

	"github.com/tollgate-rls/tollgate/internal/bounded"
)

// A cell always holds all of a consumer's usage, whatever its subscription. That is stored
// beside it, in two kinds of name that an earlier release keeps, sums and does not show.
//
// Each day with usage has a main subscription, which is the first that was written for it. A
// row of the Main table names that once, with the days that it is of. So a consumer that
// changes nothing pays nothing for it in its cells.
//
// Usage under any other is also written a second time in its cell, as a share. What is left
// of a cell without its shares belongs to the day's main subscription. That includes usage
// whose own is not known, so only a day that has no other usage goes without one.
const (
	// mainSubscription names no figure. Its label is the subscription, and its owner has a bit for each day.
	mainSubscription Kind = 't'
	// share has the label of the figure that it is a share of. Its owner is the subscription, and
	// then that figure's kind and owner.
	share Kind = 'x'

	// These stand, in a share, for the parts of a cell that are not figures.
	allowedCalls Kind = 'A'
	deniedCalls  Kind = 'D'
	requests     Kind = 'R'
)

// maxShares bounds the subscriptions that have shares in one row, since a receipt can name any.
// Usage under further ones counts under its day's main subscription.
const maxShares = 64

func daysOf(name Name) uint64 {
	in := newValueReader(name.Owner)
	return in.Uvarint()
}

// mainSubscriptionOf returns the encoded main subscription of a day, or "" if it has none.
func (r *row) mainSubscriptionOf(day int) string {
	for _, name := range r.names {
		if name.Kind == mainSubscription && daysOf(name)&(1<<day) != 0 {
			return name.Label
		}
	}
	return ""
}

func (r *row) setMainSubscription(day int, subscription string) {
	isItsName := func(name Name) bool { return name.Kind == mainSubscription && name.Label == subscription }
	index := slices.IndexFunc(r.names, isItsName)
	if index < 0 {
		index = len(r.names)
		r.names = append(r.names, Name{Kind: mainSubscription, Label: subscription})
	}
	days := daysOf(r.names[index]) | 1<<day
	r.names[index].Owner = string(binary.AppendUvarint(nil, days))
}

// addUnder is add for a row of the Main table, and also notes the usage's subscription.
func (r *row) addUnder(slot int, subscription Subscription, u *Usage) error {
	if err := r.add(slot, u); err != nil {
		return err
	}
	if !subscription.IsKnown() {
		return nil
	}
	day := cell{slot: slot}.day()
	encoded := subscription.Encode()
	main := r.mainSubscriptionOf(day)
	if main == "" {
		r.setMainSubscription(day, encoded)
		return nil
	}
	if main == encoded || !r.hasRoomForShare(encoded) {
		return nil
	}
	return r.add(slot, shareOf(encoded, u))
}

func (r *row) hasRoomForShare(subscription string) bool {
	// Every share has a figure of allowed calls, so there is one such name for each subscription.
	shares := 0
	for _, name := range r.names {
		if name.Kind != share {
			continue
		}
		itsSubscription, figure := parseShareName(name)
		if itsSubscription == subscription {
			return true
		}
		if figure.Kind == allowedCalls {
			shares++
		}
	}
	return shares < maxShares
}

// shareOf returns the figures that say that some usage was under a subscription.
func shareOf(subscription string, u *Usage) *Usage {
	figures := new(Usage)
	figures.Count(shareName(subscription, Name{Kind: allowedCalls}), Whole(u.Allowed))
	figures.Count(shareName(subscription, Name{Kind: deniedCalls}), Whole(u.Denied))
	figures.Count(shareName(subscription, Name{Kind: requests}), u.Requests)
	for _, f := range u.Figures {
		figures.Count(shareName(subscription, f.Name), f.Quantity)
	}
	return figures
}

func shareName(subscription string, figure Name) Name {
	owner := bounded.AppendText(nil, subscription)
	owner = binary.AppendUvarint(owner, uint64(figure.Kind))
	owner = append(owner, figure.Owner...)
	return Name{Kind: share, Owner: string(owner), Label: figure.Label}
}

func parseShareName(name Name) (subscription string, figure Name) {
	in := newValueReader(name.Owner)
	subscription = in.Text()
	kind := Kind(in.Uvarint())
	return subscription, Name{Kind: kind, Owner: in.Rest(), Label: name.Label}
}

// divide splits the usage of a cell by its encoded subscription. The parts add up to the cell.
func divide(whole *Usage, main string) map[string]*Usage {
	rest := &Usage{Allowed: whole.Allowed, Denied: whole.Denied, Requests: whole.Requests}
	parts := map[string]*Usage{}
	for _, f := range whole.Figures {
		if f.Kind != share {
			rest.Count(f.Name, f.Quantity)
			continue
		}
		subscription, name := parseShareName(f.Name)
		sumFor(parts, subscription).countAny(name, f.Quantity)
		rest.countAny(name, f.Negated())
	}
	// What was all taken by the shares is not the main subscription's usage of nothing.
	rest.Figures = slices.DeleteFunc(rest.Figures, func(f Figure) bool { return f.Quantity == Quantity{} })
	if !rest.IsEmpty() {
		sumFor(parts, main).Add(rest)
	}
	return parts
}

// countAny is Count for the kinds that a share can have.
func (u *Usage) countAny(name Name, q Quantity) {
	switch name.Kind {
	case allowedCalls:
		u.Allowed += q.whole
	case deniedCalls:
		u.Denied += q.whole
	case requests:
		u.Requests = u.Requests.Plus(q)
	default:
		u.Count(name, q)
	}
}
