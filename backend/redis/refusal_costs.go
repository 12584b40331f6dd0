package redis

// keysRefused stands for a command when it is the user's key pattern that is in the way.
const keysRefused = "keys"

const (
	costsNothing   = "none: Tollgate does without it"
	costsLimits    = "limits cannot be counted in Redis, and answer by on_store_error"
	costsShares    = "replicas cannot count each other, so each admits a whole limit in an outage"
	costsConsumers = "consumers and groups cannot be saved or followed"
	costsHistory   = "usage history cannot be kept"
	costsSharing   = "bans and learned weights are not shared"
	costsReports   = "the console shows only one replica's traffic"
)

// harmlessCosts are for the commands without which limits and bills stay right.
var harmlessCosts = map[string]string{
	"time":           "replicas follow a clock kept in a key's TTL, which can be off by a round trip",
	"info":           "evictions and a lack of persistence go unreported",
	"config|get":     "a Redis that takes no snapshots goes unreported",
	"scan":           "backups cannot be made",
	"cluster|myid":   costsNothing,
	"cluster|shards": costsNothing,
	"command":        costsNothing,
}

var harmfulCosts = map[string]string{
	keysRefused:        "nothing can be kept in Redis until the user may touch Tollgate's keys",
	"auth":             "Tollgate cannot sign in, so " + costsLimits,
	"select":           "the URL's database cannot be used, so " + costsLimits,
	"cluster|slots":    "the cluster's nodes cannot be found, so " + costsLimits,
	"asking":           "while a slot moves, its " + costsLimits,
	"ping":             "Redis is reported as down",
	"eval":             costsLimits,
	"evalsha":          costsLimits,
	"mget":             costsLimits,
	"setex":            costsLimits,
	"setrange":         costsLimits,
	"get":              costsLimits,
	"incrby":           costsLimits,
	"decrby":           costsLimits,
	"strlen":           "sliding logs answer by on_store_error, and a settlement can be billed twice",
	"getrange":         "sliding logs answer by on_store_error",
	"expire":           "counters, sliding logs and max_concurrent answer by on_store_error",
	"pexpire":          "calls take a script for each key, estimated limits count alone, and " + costsShares,
	"pttl":             "estimated limits count alone, and " + costsHistory,
	"hvals":            "estimated limits count alone",
	"hget":             costsConsumers + ", " + costsSharing + ", and " + costsHistory,
	"hmget":            "consumers' plans cannot be read, and " + costsHistory,
	"hset":             costsConsumers + ", estimated limits count alone, " + costsSharing + ", and " + costsHistory,
	"hsetnx":           costsConsumers + ", and " + costsSharing,
	"hdel":             "consumers and bans cannot be deleted, and estimated limits count alone",
	"hincrby":          costsConsumers + ", and " + costsHistory,
	"hgetall":          "estimated limits count alone, old history is not deleted, and " + costsReports,
	"hscan":            "usage cannot be reported or backed up",
	"zadd":             "max_concurrent answers by on_store_error, " + costsConsumers + ", and " + costsShares,
	"zrem":             "places are not freed, and consumers and bans cannot be deleted",
	"zcard":            costsSharing + ", and " + costsReports,
	"zcount":           "max_concurrent answers by on_store_error, and " + costsReports,
	"zrange":           costsSharing + ", and " + costsShares,
	"zrangebylex":      costsConsumers,
	"zrangebyscore":    costsSharing + ", and thresholds on meters are not posted",
	"zremrangebyscore": "max_concurrent answers by on_store_error, and " + costsShares,
	"lpush":            costsConsumers,
	"ltrim":            costsConsumers,
	"llen":             costsConsumers,
	"lrange":           costsConsumers,
}

func refusalOf(command string) Refusal {
	if cost, ok := harmlessCosts[command]; ok {
		return Refusal{Command: command, Cost: cost, Harmless: true}
	}
	if cost, ok := harmfulCosts[command]; ok {
		return Refusal{Command: command, Cost: cost}
	}
	return Refusal{Command: command, Cost: "whatever sends it fails"}
}
