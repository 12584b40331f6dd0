package awsiam

import (
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

func useStaticKeys(t *testing.T, sessionToken, region string) {
	for name, value := range map[string]string{
		"AWS_EC2_METADATA_DISABLED": "true", "AWS_CONFIG_FILE": "/dev/null", "AWS_SHARED_CREDENTIALS_FILE": "/dev/null", "AWS_PROFILE": "",
		"AWS_ACCESS_KEY_ID": "AKIDEXAMPLE", "AWS_SECRET_ACCESS_KEY": "secret", "AWS_SESSION_TOKEN": sessionToken,
		"AWS_REGION": region, "AWS_DEFAULT_REGION": "",
	} {
		t.Setenv(name, value)
	}
}

// The signatures are from botocore 1.45.5's SigV4QueryAuth, for the same request and time.
func TestTokensAreSignedAsBotocoreSignsThem(t *testing.T) {
	for _, c := range []struct{ service, sessionToken, signature string }{
		{ElastiCache, "", "c5a74cc9ba2fa872f44b9c5fa7e528b468102a00ac286b7ca120c757ed86bed9"},
		{ElastiCacheServerless, "se/ss+ion=", "0052fd7232c6db7a04ea8d170df68533decf803a6e6a59efebf3348995bd72cc"},
		{MemoryDB, "", "a9b9a90142ef4b0fd3a0b75b83f9b4e1f928795ffc3fa0534f45a177c038a89d"},
	} {
		useStaticKeys(t, c.sessionToken, "eu-west-1")
		clock := testenv.NewClock()
		signer, err := New(t.Context(), "Main", c.service, "", clock.Now)
		testenv.Must(t, err)
		token, err := signer.Token(t.Context(), "limits")
		testenv.Must(t, err)
		query, _ := url.ParseQuery(strings.TrimPrefix(token, "main/?"))
		if query.Get("Action") != "connect" || query.Get("X-Amz-Signature") != c.signature {
			t.Errorf("the token for %s is %s", c.service, token)
		}
		clock.Advance(20 * time.Minute)
		if later, _ := signer.Token(t.Context(), "limits"); !strings.Contains(later, "X-Amz-Date=20270104T002000Z") {
			t.Errorf("a later token is %s", later)
		}
	}
}

func TestARegionIsRequired(t *testing.T) {
	useStaticKeys(t, "", "")
	if _, err := New(t.Context(), "main", ElastiCache, "", time.Now); err == nil || !strings.Contains(err.Error(), "AWS_REGION") {
		t.Errorf("got %v", err)
	}
}
