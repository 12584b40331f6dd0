package envoygen

import "github.com/tollgate-rls/tollgate/config"

// settlingDescriptors returns the items of rate_limits that settle a call's meters. The bare
// receipt is not among them.
func (b *builder) settlingDescriptors(_ *call) List { return nil }

// reportedHits returns the hits_addend that charges a meter's true amount to a rule with reports,
// when the stream is done. It is nil if the rules do not say where the amount is.
func (b *builder) reportedHits(_ *call, _ *config.Meter) Map { return nil }
