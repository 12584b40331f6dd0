apiVersion: v2
name: tollgate
description: A rate-limit service for Envoy, with exact token buckets in memory or Redis
type: application
version: 0.1.0
appVersion: dev
kubeVersion: ">=1.23.0-0"
keywords: [envoy, rate-limit]
sources: [https://github.com/tollgate-rls/tollgate]
