package envoygen

import (
	"errors"

	"github.com/spf13/pflag"

	"github.com/tollgate-rls/tollgate/config"
)

// Gateway is the Target that writes Envoy Gateway's resources.
type Gateway struct{}

// AddFlags implements Target.
func (*Gateway) AddFlags(*pflag.FlagSet) {}

// Generate implements Target.
func (*Gateway) Generate(*config.Rules, Options) (Output, error) {
	return Output{}, errors.ErrUnsupported
}
