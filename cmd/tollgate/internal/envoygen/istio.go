package envoygen

import (
	"errors"

	"github.com/spf13/pflag"

	"github.com/tollgate-rls/tollgate/config"
)

// Istio is the Target that writes an EnvoyFilter.
type Istio struct{}

// AddFlags implements Target.
func (*Istio) AddFlags(*pflag.FlagSet) {}

// Generate implements Target.
func (*Istio) Generate(*config.Rules, Options) (Output, error) {
	return Output{}, errors.ErrUnsupported
}
