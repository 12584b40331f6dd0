package redis

import (
	"cmp"
	"context"
	"slices"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-rls/tollgate/internal/storage"
)

// surveyKeys is how many keys a survey tries. Two servers pass for one once in 2^(surveyKeys-1).
const surveyKeys = 24

var surveyScript = loadScript("survey")

// survey finds out how the keys of scripts are spread over the servers behind an address.
//
// A proxy sends a whole script to the server of its first key, and says nothing of it, so
// a bucket could come to have a count on each server. It is found out by experiment: keys
// are written one by one, and then one script looks for them all.
func (c *connector) survey(ctx context.Context, conn *connection) error {
	scattered, tagged := newSurveyKeys()
	experiments := []struct {
		keys    []string
		ifApart spread
	}{
		{keys: scattered, ifApart: byTag},
		{keys: tagged, ifApart: byKey},
	}

	found := oneServer
	for _, experiment := range experiments {
		together, err := areTogether(ctx, conn, experiment.keys)
		if !together && err == nil {
			// The keys may have been lost in between, as in a failover.
			together, err = areTogether(ctx, conn, experiment.keys)
		}
		if isRedirect(err) || isCrossSlot(err) || isClusterDown(err) {
			joined := c.joinCluster(ctx, err)
			if joined != conn {
				return nil // A cluster says where its keys are.
			}
		}
		// A refusal to cross slots is an answer too: the keys are apart.
		if err != nil && !isCrossSlot(err) {
			return err
		}
		if together {
			break
		}
		found = experiment.ifApart
	}

	if conn.widen(found) {
		c.log.Warn("Redis spreads its keys over several servers, so a call's limits are not charged in one step",
			"server", conn.name, "follows_hash_tags", found == byTag)
	}
	conn.surveyed.Store(true)
	return nil
}

// newSurveyKeys returns keys that each have a hash tag of their own, which show whether
// there are several servers, and keys that share one, which show whether a proxy goes by tags.
func newSurveyKeys() (scattered, tagged []string) {
	sharedTag := "{survey" + randomName() + "}"
	for range surveyKeys {
		name := randomName()
		scattered = append(scattered, storage.KeyPrefix+"{survey"+name+"}")
		tagged = append(tagged, storage.KeyPrefix+sharedTag+name)
	}
	return scattered, tagged
}

// areTogether writes keys, and reports whether one script then finds them all.
func areTogether(ctx context.Context, conn *connection, keys []string) (bool, error) {
	writes := make([]*command, len(keys))
	for i, key := range keys {
		writes[i] = writeBriefly(ctx, key)
	}
	pipeline(ctx, conn, writes)

	var failure error
	for _, write := range writes {
		err := write.Err()
		if isRedirect(err) || isClusterDown(err) {
			return false, err
		}
		failure = cmp.Or(failure, err)
	}
	if failure != nil {
		// One server would take all of the keys or none, unless it filled up or the
		// connection broke part of the way through.
		someWritten := slices.ContainsFunc(writes, func(c *command) bool { return c.Err() == nil })
		if someWritten && isReply(failure) && !goredis.IsOOMError(failure) {
			return false, nil
		}
		return false, failure
	}

	found, err := numberOf(surveyScript.Eval(ctx, conn, keys))
	return found == int64(len(keys)), err
}

// learnOfCrossSlot is told that a server has refused a batch for its keys' slots. From then
// on, only keys with one hash tag share a script.
func (c *connector) learnOfCrossSlot() {
	conn := c.current()
	if conn.widen(byTag) {
		c.log.Warn("Redis refuses scripts across slots, so a call's limits are no longer charged in one step", "server", conn.name)
	}
}
