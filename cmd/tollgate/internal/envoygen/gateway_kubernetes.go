package envoygen

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/pflag"
)

// This file has what the targets for Istio and Envoy Gateway share.

const (
	routerName        = "envoy.filters.http.router"
	managerName       = "envoy.filters.network.http_connection_manager"
	managerMessage    = "envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager"
	headerCleaningKey = "early_header_mutation_extensions"

	longestResourceName = 253
)

var (
	nameForm       = regexp.MustCompile(`^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$`)
	labelKeyForm   = regexp.MustCompile(`^([-.a-z0-9]+/)?[A-Za-z0-9]([-.\w]{0,61}[A-Za-z0-9])?$`)
	labelValueForm = regexp.MustCompile(`^([A-Za-z0-9]([-.\w]{0,61}[A-Za-z0-9])?)?$`)
	notInName      = regexp.MustCompile(`[^a-z0-9]+`)
)

// refuseFlags names the flags for what a gateway's own resources decide. To pass over one in
// silence could leave a user sure that tokens are checked when they are not.
func refuseFlags(flags *pflag.FlagSet, target, howToVerify string) error {
	var faults []error
	refuse := func(advice string, names ...string) {
		for _, name := range names {
			if flags.Changed(name) {
				faults = append(faults, fmt.Errorf("--%s cannot go with --for %s: %s", name, target, advice))
			}
		}
	}
	refuse("your own listeners and routes decide that", "listen", "upstream", "upstream-timeout")
	refuse(howToVerify, "jwks", "jwks-ca", "jwt-issuer", "jwt-audience", "jwt-optional")
	return errors.Join(faults...)
}

// checkName refuses what cannot be the name of a Kubernetes object.
func checkName(flag, name string) error {
	if len(name) > longestResourceName || !nameForm.MatchString(name) {
		return fmt.Errorf("%s: %q is not a Kubernetes name", flag, name)
	}
	return nil
}

// resourceName makes the name of a Kubernetes object from any words.
func resourceName(words ...string) string {
	name := strings.ToLower("tollgate-" + strings.Join(words, "-"))
	name = notInName.ReplaceAllString(name, "-")
	return strings.TrimRight(name[:min(len(name), longestResourceName)], "-")
}

// splitAtAuth returns the filters that go before the gateway's authentication, and the rest.
func splitAtAuth(filters []Filter) (early, late []Filter) {
	for _, filter := range filters {
		if filter.BeforeAuth() {
			early = append(early, filter)
		} else {
			late = append(late, filter)
		}
	}
	return early, late
}

// pick returns the fields that have some keys, with their comments.
func pick(fields Map, keys ...string) Map {
	return slices.DeleteFunc(slices.Clone(fields), func(field Field) bool {
		return field.Value == nil || !slices.Contains(keys, field.Key)
	})
}

// liftComment parts a value from its comment, which reads better above the patch that holds it.
func liftComment(value Value) (bare Value, comment string) {
	if noted, ok := value.(Noted); ok {
		return noted.Value, noted.Comment
	}
	return value, ""
}
