package main

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"time"
)

// signingKey is no secret. It is fixed so that tokens outlast a restart.
var signingKey = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))

var encode = base64.RawURLEncoding.EncodeToString

func serveKeys(w http.ResponseWriter, _ *http.Request) {
	publicKey := signingKey[ed25519.SeedSize:]
	fmt.Fprintf(w, `{"keys": [{"kty": "OKP", "crv": "Ed25519", "alg": "EdDSA", "x": %q}]}`, encode(publicKey))
}

type claims struct {
	Issuer   string `json:"iss"`
	Audience string `json:"aud"`
	User     string `json:"sub"`
	Tier     string `json:"tier,omitempty"`
	Expires  int64  `json:"exp"`
}

// serveToken answers /token?user=alice&tier=pro with a JWT.
func serveToken(w http.ResponseWriter, r *http.Request) {
	payload, err := json.Marshal(claims{
		Issuer:   "mock",
		Audience: "llm",
		User:     r.FormValue("user"),
		Tier:     r.FormValue("tier"),
		Expires:  time.Now().Add(24 * time.Hour).Unix(),
	})
	if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	signed := encode([]byte(`{"alg":"EdDSA","typ":"JWT"}`)) + "." + encode(payload)
	fmt.Fprint(w, signed+"."+encode(ed25519.Sign(signingKey, []byte(signed))))
}
