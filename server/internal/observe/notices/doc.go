// Package notices tells people of what they should know about the calls that go by: a
// webhook of limits that are exceeded or nearly used up, and the log of surges and of limits
// that cannot deny.
//
// A Notifier finds the limits that are exceeded, and Thresholds the usage that passes notify_at.
// Both hand their posts to the Notifier's outbox, which delivers them to a Webhook.
package notices
