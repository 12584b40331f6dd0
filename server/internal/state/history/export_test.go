package history

// ShardOf lets tests work on one shard.
var ShardOf = shardOf
