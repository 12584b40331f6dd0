// Package redis keeps buckets in Redis or Valkey: one server, Sentinel, Cluster, or any of
// them behind a proxy. Replicas that open the same Redis share their limits.
//
// # The way of a call
//
// A call is copied into a job, and joins the queue (the lane) of the server that holds its
// keys. The jobs that gather during one round trip go together in the next, as one run of a
// Lua script. The script charges the buckets atomically, on Redis's clock, and returns what
// they held before. Go then repeats the arithmetic on those values to work out each level
// and wait, because Redis has one thread for all replicas and its time is the scarcer.
//
// Requests whose algorithm is [backend.Counter] are the exception. They use the keys and the
// commands of envoyproxy/ratelimit, with no script, and are timed by this replica's clock.
//
// # What else is kept
//
// The same connections carry the policy table ([Store.Table]), the notes of estimated limits
// ([Store.Exchange]) and the list of running replicas ([Store.Replicas]).
package redis
