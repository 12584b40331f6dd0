package test

import (
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"slices"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// manualsACL returns the permissions that the manual gives.
func manualsACL(t *testing.T) []string {
	_, acl, _ := strings.Cut(testenv.ReadFile(t, testenv.Root(), "docs", "redis.md"), "ACL SETUSER tollgate on >PASSWORD ")
	acl, _, _ = strings.Cut(acl, "\n")
	return strings.Fields(acl)
}

func addUser(redis *testenv.Redis, password string, permissions []string) {
	args := []any{"acl", "setuser", "tollgate", "on", ">" + password}
	for _, permission := range permissions {
		args = append(args, permission)
	}
	redis.Do(args...)
}

func TestTheManualsACLIsEnoughAndNoMore(t *testing.T) {
	t.Parallel()
	nodes, permissions := testenv.StartCluster(t, 2), manualsACL(t)
	for _, node := range nodes {
		addUser(node, "p", permissions)
	}
	s := serve(t, rulesFile(t, `meters: {m: {learn: {by: [k]}}}
plans: {p: [{name: a, unit: year, requests_per_unit: 2}]}
descriptors:
- {key: app, plan: {by: app, history: true}}
- {key: brief, rate_limit: {unit: second, requests_per_unit: 9, meter: m, max_growth: {factor: 2, window: 1ms}}}
`+yearly("k", 3, "meter: m")+yearly("log", 100, "algorithm: sliding_log")+yearly("e", 3, estimated)),
		"--redis-url", "redis://tollgate:p@"+nodes[0].Addr, "--on-store-error", "error")
	s.cli("consumer", "set", "d", "alice", "--plan", "p")
	contains(t, s.api(http.MethodGet, "domains/d/consumers", "").body, "alice")
	equal(t, "the calls admitted", s.count(3, "app=alice")+s.count(120, "log=1")+s.spend("e=1"), 105)
	_, report := s.cli("report", "d", "--csv")
	contains(t, report, "alice,2,1")
	s.cli("consumer", "delete", "d", "alice")
	s.settle(s.call("k=1"), 2)
	s.settle(s.call("brief=1"), 2)

	slot, tenant := tenantOf(nodes, "tollgate:v1:{d|k=moving}")
	nodes[1-tenant].Do("cluster", "setslot", slot, "importing", nodes[tenant].Do("cluster", "myid"))
	nodes[tenant].Do("cluster", "setslot", slot, "migrating", nodes[1-tenant].Do("cluster", "myid"))
	equal(t, "the calls admitted on a slot that moves", s.count(5, "k=moving"), 3)

	for _, permission := range permissions[1:] {
		if permission == "+cluster|slots" {
			continue // The test below needs it.
		}
		testenv.Eventually(t, "it has used "+permission, func() bool {
			return nodes[0].Calls(permission[1:])+nodes[1].Calls(permission[1:]) > 0
		})
	}
	equal(t, "the store errors", s.metric("tollgate_store_errors_total"), 0)
	s.stop()
	for _, node := range nodes {
		equal(t, "what was refused", node.Do("acl", "log"), "[]")
	}
}

// Redis 6.2 has no CLUSTER SHARDS.
func TestTheManualsACLIsEnoughForAnOlderCluster(t *testing.T) {
	t.Parallel()
	nodes := testenv.StartCluster(t, 2)
	for _, node := range nodes {
		addUser(node, "p", slices.DeleteFunc(manualsACL(t), func(p string) bool { return p == "+cluster|shards" }))
	}
	s := serve(t, ruleList(t, yearly("k", 3)), "--redis-url", "redis://tollgate:p@"+nodes[0].Addr, "--on-store-error", "error")
	for i := range 12 {
		equal(t, "the calls admitted", s.count(4, "k="+strconv.Itoa(i)), 3)
	}
}

func TestEveryFeatureIsSharedWithoutTime(t *testing.T) {
	t.Parallel()
	redis := testenv.StartRedis(t)
	addUser(redis, "p", slices.DeleteFunc(manualsACL(t), func(p string) bool { return p == "+time" }))
	rules := rulesFile(t, `plans: {p: [{name: a, unit: year, requests_per_unit: 60}]}
descriptors:
- {key: app, plan: {by: app, history: true}}
- {key: login, rate_limit: {unit: year, requests_per_unit: 1, on_exceeded: {ban: {after: 1, for: 1h}}}}`)
	flags := []string{"--redis-url", "redis://tollgate:p@" + redis.Addr, "--on-store-error", "error"}
	one := serve(t, rules, flags...)
	one.cli("consumer", "set", "d", "alice", "--plan", "p")
	other := serve(t, rules, flags...)

	equal(t, "the calls admitted", one.count(40, "app=alice")+other.count(80, "app=alice"), 60)
	equal(t, "the logins admitted", one.count(3, "login=bob"), 1)
	testenv.Eventually(t, "the other replica has the ban", func() bool {
		return strings.Contains(other.api(http.MethodGet, "bans", "").body, "bob")
	})
	one.stop()
	_, report := other.cli("report", "d", "--csv")
	contains(t, report, "alice,60,60")
	equal(t, "the warnings", strings.Count(other.Output(), "Redis refuses a command"), 1)
}

func startTLSCluster(t *testing.T, id identity) (nodes []*testenv.Redis, addr string) {
	nodes = testenv.StartCluster(t, 3, func() []string {
		addr = testenv.FreeAddr(t)
		return []string{"--tls-port", testenv.Port(addr), "--tls-cluster", "yes", "--tls-cert-file", id.cert, "--tls-key-file", id.key, "--tls-ca-cert-file", id.ca}
	})
	return nodes, addr
}

func TestAClusterIsReachedOnItsTLSPorts(t *testing.T) {
	t.Parallel()
	id := newIdentity(t, t.TempDir(), "redis")
	nodes, addr := startTLSCluster(t, id)
	for value, s := range map[string]*service{
		"a": serve(t, ruleList(t, yearly("k", 3)), "--on-store-error", "error",
			"--redis-url", "redis://"+addr, "--redis-tls-ca", id.ca, "--redis-tls-cert", id.cert, "--redis-tls-key", id.key),
		"b": dropInWithRules(t, nodes[0], threeAYear, "REDIS_TYPE=cluster", "REDIS_URL="+addr, "REDIS_TLS=true",
			"REDIS_TLS_CACERT="+id.ca, "REDIS_TLS_CLIENT_CERT="+id.cert, "REDIS_TLS_CLIENT_KEY="+id.key).start(),
	} {
		for i := range 12 {
			equal(t, "the calls admitted", s.count(4, "k="+value+strconv.Itoa(i)), 3)
		}
	}
}

// AWS itself is not reached. Redis takes any password here, and shows what it was sent.
func TestAWSIAMSignsInWithAFreshTokenForEachConnection(t *testing.T) {
	t.Parallel()
	id, redis := newIdentity(t, t.TempDir(), "redis"), testenv.StartRedis(t)
	redis.Do("acl", "setuser", "limits", "on", "nopass", "~*", "+@all")
	r := startTLSRelay(t, redis.Addr, id)
	aws := []string{"AWS_EC2_METADATA_DISABLED=true", "AWS_ACCESS_KEY_ID=AKIDEXAMPLE", "AWS_SECRET_ACCESS_KEY=secret", "AWS_REGION=eu-west-1"}

	native := prepare(t, raceEnabled, ruleList(t, yearly("k", 3)), "--on-store-error", "error", "--redis-url", "rediss://limits@"+r.addr, "--log-level", "debug",
		"--redis-tls-ca", id.ca, "--redis-tls-cert", id.cert, "--redis-tls-key", id.key, "--redis-aws-iam-cache", "main", "--redis-aws-iam-service", "memorydb")
	native.env = aws
	for service, s := range map[string]*service{
		"memorydb": native,
		"elasticache": dropInWithRules(t, redis, threeAYear, append(aws, "REDIS_URL="+r.addr, "REDIS_TLS=true", "LOG_LEVEL=debug",
			"REDIS_TLS_CACERT="+id.ca, "REDIS_TLS_CLIENT_CERT="+id.cert, "REDIS_TLS_CLIENT_KEY="+id.key,
			"REDIS_AWS_IAM_AUTH=true", "REDIS_AWS_IAM_CACHE_NAME=main", "REDIS_AWS_IAM_USER_ID=limits")...),
	} {
		equal(t, "the calls admitted", s.start().count(5, "k=a"), 3)
		tokens := regexp.MustCompile(`\nlimits\r\n\$\d+\r\nmain/\?Action=connect&User=limits&.*%2Feu-west-1%2F` + service + `%2F.*X-Amz-Date=(\w+)`)
		testenv.Eventually(t, "a new connection has a later token", func() bool {
			redis.Do("client", "kill", "user", "limits")
			all := tokens.FindAllStringSubmatch(r.greetings(), -1)
			return len(all) > 1 && all[len(all)-1][1] > all[0][1]
		})
		s.stop()
		equal(t, "a token being logged", strings.Contains(s.Output(), "X-Amz"), false)
	}
}

func TestThePerSecondRedisTakesOnlyRatesByTheSecond(t *testing.T) {
	t.Parallel()
	main, perSecond := testenv.StartRedis(t), testenv.StartRedis(t)
	s := serve(t, rulesFile(t, `descriptors:
- {key: guarded, rate_limit: {unit: day, requests_per_unit: 9, max_acceleration: {rate: 3, unit: second}}}
- {key: places, rate_limit: {max_concurrent: 2, lease: 1s}}`),
		"--redis-url", main.URL(), "--per-second-redis-url", perSecond.URL(), "--on-store-error", "error")
	perSecond.Kill()
	equal(t, "the calls admitted", s.count(1, "guarded=a", "places=a"), 1)
}

func TestAReplicaWithOneRedisInBothRolesCountsOnce(t *testing.T) {
	t.Parallel()
	redis := testenv.StartRedis(t)
	serve(t, rulesFile(t, plans), "--redis-url", redis.URL(), "--per-second-redis-url", redis.URL())
	equal(t, "the replicas", redis.Do("zcard", "tollgate:v1:replicas"), "1")
}
