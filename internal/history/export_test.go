package history

// ShardOf lets benchmarks write a shard at a time.
var ShardOf = shardOf
