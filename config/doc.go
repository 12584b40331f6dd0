// Package config reads what the service is told: its [Settings] at start-up, and its
// [Rules] then and whenever they change.
//
// # Rules
//
// [Parse] and [Load] read rule files once. [WatchFiles] and [WatchXDS] return a [Source]
// that delivers each later version. Files and xDS go through one parser, so a rule means
// the same whichever way it comes.
//
// A rule set is accepted whole or not at all. The error for one that is refused lists its
// faults, up to a thousand, each with its file, line and column if it has them. What loads
// but is unlikely to do what was meant is in [Rules.Warnings].
//
// Accepted rules have every default filled in, and are never changed again, so goroutines
// share them without a lock. They are only a description: package descriptors builds the
// index that calls are matched against.
//
// A reload runs in the process that is answering calls. So rules are bounded at 64 MiB and
// 1,024 levels, and [RuleOptions.Budget] can refuse a load that there is no memory for.
//
// # Settings
//
// Start from [DefaultSettings], bind them to flags with [Settings.AddServeFlags], and parse
// the command line. [Resolve] then fills in the remaining flags from variables and the
// settings file, and [Settings.Validate] checks the result.
package config
