package envoygen

import (
	"fmt"
	"regexp"
	"strconv"
)

// A Version is a release of Envoy by its minor number, so 38 is 1.38. It is a flag's value.
type Version int

// Oldest is the oldest Envoy that the output has been run on.
const Oldest Version = 36

var versionForm = regexp.MustCompile(`^v?1\.(\d{1,3})(\.\d+)?$`)

func (v Version) String() string {
	if v == 0 {
		return ""
	}
	return "1." + strconv.Itoa(int(v))
}

// Set reads a version such as 1.38 or v1.38.3.
func (v *Version) Set(text string) error {
	parts := versionForm.FindStringSubmatch(text)
	if parts == nil {
		return fmt.Errorf("expected a version of Envoy, such as %s", Oldest)
	}
	minor, err := strconv.Atoi(parts[1])
	if err != nil {
		return err
	}
	if Version(minor) < Oldest {
		return fmt.Errorf("the config needs Envoy %s or later", Oldest)
	}
	*v = Version(minor)
	return nil
}

// Type names the value in help.
func (*Version) Type() string { return "version" }

// need records that a feature takes some version of Envoy. It is a fault if the user's is older.
func (b *builder) need(least Version, feature string) {
	if !b.mayUse(least) {
		b.faultf("%s needs Envoy %s or later, and --envoy-version is %s", feature, least, b.Options.Version)
	}
	if least > b.Least {
		b.Least = least
		b.LeastFor = feature
	}
}

// mayUse reports whether need would allow a version.
func (b *builder) mayUse(least Version) bool {
	return b.Options.Version == 0 || b.Options.Version >= least
}
