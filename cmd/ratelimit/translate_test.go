package main

import (
	"fmt"
	"strings"
	"testing"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func translated(t *testing.T, variables string) config.Settings {
	t.Helper()
	env := map[string]string{}
	for _, variable := range strings.Fields(variables) {
		name, value, _ := strings.Cut(variable, "=")
		env[name] = value
	}
	settings, err := translate(func(name string) string { return env[name] })
	testenv.Must(t, err)
	testenv.Must(t, settings.Validate())
	return settings
}

func TestAddresses(t *testing.T) {
	for env, want := range map[string]string{
		"":                                   "0.0.0.0:8080 0.0.0.0:8081 0.0.0.0:6070 /srv/runtime_data/current/config",
		"HOST=:: GRPC_HOST=:: DEBUG_PORT=1":  "[::]:8080 [::]:8081 0.0.0.0:1 /srv/runtime_data/current/config",
		"GRPC_UDS=/s RUNTIME_SUBDIRECTORY=a": "0.0.0.0:8080 unix:/s 0.0.0.0:6070 /srv/runtime_data/current/a/config",
	} {
		if s := translated(t, env); fmt.Sprint(s.HTTPAddr, " ", s.GRPCAddr, " ", s.AdminAddr, " ", s.Rules) != want {
			t.Errorf("%q gave %+v", env, s)
		}
	}
}

func TestRedisURLs(t *testing.T) {
	for env, want := range map[string]string{
		"": "unix:///var/run/nutcracker/ratelimit.sock",
		"REDIS_SOCKET_TYPE=tcp REDIS_URL=[::1]:1 REDIS_AUTH=p/w":                                 "redis://:p%2Fw@[::1]:1",
		"REDIS_SOCKET_TYPE=tcp REDIS_URL=redis://u:p@host:1/2":                                   "redis://u:p@host:1/2",
		"REDIS_TYPE=CLUSTER REDIS_URL=a:1,redis://b:2 REDIS_AUTH=u:p:w":                          "redis://u:p%3Aw@a:1,b:2?cluster=true",
		"REDIS_SOCKET_TYPE=tcp REDIS_URL=redis://:p,w@host:1":                                    "redis://:p,w@host:1",
		"REDIS_TYPE=CLUSTER REDIS_URL=redis://:p,w@a:1,redis://:p,w@b:2,c:3":                     "redis://:p,w@a:1,b:2,c:3?cluster=true",
		"REDIS_SOCKET_TYPE=tcp REDIS_URL=redis://host:1?username=u&password=p,w&db=3&timeout=1s": "redis://u:p,w@host:1/3",
		"REDIS_SOCKET_TYPE=tcp REDIS_URL=redis://u:old@host:1/2?db=3 REDIS_AUTH=new":             "redis://u:new@host:1/2",
		"REDIS_SOCKET_TYPE=tcp REDIS_URL=:6380":                                                  "redis://localhost:6380",
		"REDIS_URL=@redis":                                                                       "unix:///?addr=%40redis",
		"REDIS_TYPE=sentinel REDIS_URL=main,redis://u:s@a:1 REDIS_AUTH=p":                        "redis://:p@a:1?master_name=main&sentinel_password=s&sentinel_username=u",
		"REDIS_TYPE=sentinel REDIS_URL=main,a:1,b:2 REDIS_SENTINEL_AUTH=s REDIS_AUTH=p":          "redis://:p@a:1,b:2?master_name=main&sentinel_password=s&sentinel_username=",
	} {
		if got := translated(t, env).Redis.URL; got != want {
			t.Errorf("%q gave %s, want %s", env, got, want)
		}
	}
}

func TestEveryVariableThatIsReadIsInTheManual(t *testing.T) {
	manual := testenv.ReadFile(t, testenv.Root(), "docs", "migration.md")
	_, err := translate(func(name string) string {
		// The manual describes the second Redis once, by the first's names.
		if !strings.Contains(manual, "`"+strings.Replace(name, "REDIS_PERSECOND_", "REDIS_", 1)+"`") {
			t.Errorf("%s is not in docs/migration.md", name)
		}
		return ""
	})
	testenv.Must(t, err)
}
