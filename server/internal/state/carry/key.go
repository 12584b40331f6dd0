package carry

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"net/url"
	"regexp"
	"strconv"
	"strings"

	"github.com/tollgate-rls/tollgate/internal/storage"
)

const microsPerSecond = 1_000_000

// limitKey matches the keys that descriptors/key.go makes for the five exact algorithms. Those
// of marks, guards, places and estimated limits do not match.
var limitKey = regexp.MustCompile(`^\{([^}]+)\}(?:[^!]*\|)?(tb|lb|fw|sw|sl):(\d+)([^!|]*)$`)

// A keyName is what a limit's key says of its bucket.
type keyName struct {
	tag     string
	period  int64 // in microseconds
	isLog   bool
	isCycle bool
}

func parseKey(key string) (name keyName, isLimit bool) {
	match := limitKey.FindStringSubmatch(key)
	if match == nil {
		return name, false
	}
	tag := match[1]
	seconds, err := strconv.ParseInt(match[3], 10, 64)
	isOfPlan := strings.Contains(tag, "|+") || strings.Contains(tag, "|*")
	return keyName{
		tag:     tag,
		period:  seconds * microsPerSecond,
		isLog:   match[2] == "sl",
		isCycle: isOfPlan && match[2] == "fw" && strings.HasPrefix(match[4], "@month/"),
	}, err == nil
}

// mayBeIn reports whether the key may be of the service with a --key-prefix.
func (n keyName) mayBeIn(scope string) bool {
	start, _, hasEntries := strings.Cut(n.tag, "|")
	if !hasEntries {
		return true // the whole tag is hashed, with its prefix
	}
	prefix, _, hasPrefix := strings.Cut(start, "^")
	if !hasPrefix {
		return scope == ""
	}
	if digits, isHashed := strings.CutPrefix(prefix, "#"); isHashed {
		sum := sha256.Sum256([]byte(scope))
		return strings.HasPrefix(hex.EncodeToString(sum[:]), digits)
	}
	plain, err := url.PathUnescape(prefix)
	return err == nil && plain == scope
}

// digestOf returns the digest under which the store in memory keeps a key. That is part of
// the format of its snapshots, so it does not change.
func digestOf(key []byte, period int64) storage.Digest {
	sum := sha256.Sum256(key)
	return storage.Digest{
		binary.LittleEndian.Uint64(sum[:]),
		binary.LittleEndian.Uint64(sum[8:]) ^ uint64(period),
	}
}
