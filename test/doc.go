// Package test runs the built programs against real Envoy and Redis.
package test
