package envoycheck

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
)

// A Version is the second number of an Envoy release, such as 36 for 1.36.4. Zero is unknown.
type Version int

// The releases in which what Envoy can read has changed. Each was found by running Envoy.
const (
	oldestKnown          Version = 36
	readsNegativeHits    Version = 38
	readsEventStreams    Version = 38
	readsResponseHeaders Version = 40
)

var versionForm = regexp.MustCompile(`^v?1\.([1-9]\d{0,2})(?:[.-].*)?$`)

// Set reads a version as people and images write it: 1.36, 1.36.4 or v1.36-latest.
func (v *Version) Set(text string) error {
	match := versionForm.FindStringSubmatch(text)
	if match == nil {
		return errors.New("it must be a release of Envoy, such as 1.36 or 1.36.4")
	}
	minor, err := strconv.Atoi(match[1])
	*v = Version(minor)
	return err
}

func (v Version) String() string {
	if v == 0 {
		return ""
	}
	return fmt.Sprintf("1.%d", int(v))
}

// Type names the value in a flag's help.
func (Version) Type() string { return "version" }

// lacks reports whether the version is known to be older than another.
func (v Version) lacks(since Version) bool { return v != 0 && v < since }
