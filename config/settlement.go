package config

// A Settlement says that a meter's calls are settled, and where Envoy finds their true amount.
type Settlement struct {
	// Origins are what the amount is the sum of. They are for the Envoy config that is
	// generated from the rules, and there may be none if that is written by hand.
	Origins []Origin
	// Otherwise, if set, is the call's total when its receipt comes back with no amount.
	// Without it, the estimate stands.
	Otherwise *Amount
}
