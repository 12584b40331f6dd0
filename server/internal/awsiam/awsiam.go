// Package awsiam makes the short-lived passwords by which ElastiCache and MemoryDB
// take an IAM identity. A password is a signed request that is never sent, so making one
// needs the network only when the credentials have to be fetched or renewed.
package awsiam

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	awsconfig "github.com/aws/aws-sdk-go-v2/config"
)

// The services, as settings name them.
const (
	ElastiCache           = "elasticache"
	ElastiCacheServerless = "elasticache-serverless"
	MemoryDB              = "memorydb"
)

// ConnectionLifetime is within the twelve hours after which AWS drops a connection.
const ConnectionLifetime = 10 * time.Hour

const (
	tokenSeconds = "900" // the most that AWS allows
	// A token is good only while the credentials that signed it are.
	renewCredentialsEarly = 5 * time.Minute
	// emptyPayloadHash is the SHA-256 of no bytes.
	emptyPayloadHash = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"
)

// A Signer makes tokens for one cache.
type Signer struct {
	cache       string
	service     string
	region      string
	credentials aws.CredentialsProvider
	now         func() time.Time
}

// New finds credentials as the AWS SDK does, and the region too if it is empty.
func New(ctx context.Context, cache, service, region string, now func() time.Time) (*Signer, error) {
	renewEarly := awsconfig.WithCredentialsCacheOptions(func(o *aws.CredentialsCacheOptions) {
		o.ExpiryWindow = renewCredentialsEarly
	})
	found, err := awsconfig.LoadDefaultConfig(ctx, awsconfig.WithRegion(region), renewEarly)
	if err != nil {
		return nil, fmt.Errorf("AWS configuration: %w", err)
	}
	if found.Region == "" {
		return nil, errors.New("AWS IAM authentication needs a region; set AWS_REGION")
	}
	return &Signer{
		cache:       strings.ToLower(cache), // as AWS keeps it
		service:     service,
		region:      found.Region,
		credentials: found.Credentials,
		now:         now,
	}, nil
}

// Token returns a user's password for the next fifteen minutes: a signed request to connect.
func (s *Signer) Token(ctx context.Context, user string) (string, error) {
	credentials, err := s.credentials.Retrieve(ctx)
	if err != nil {
		return "", fmt.Errorf("AWS credentials: %w", err)
	}
	query := url.Values{"Action": {"connect"}, "User": {user}, "X-Amz-Expires": {tokenSeconds}}
	service := s.service
	if service == ElastiCacheServerless {
		// To AWS, this is no service of its own, but a kind of ElastiCache resource.
		service = ElastiCache
		query.Set("ResourceType", "ServerlessCache")
	}
	request := &http.Request{
		Method: http.MethodGet,
		Header: http.Header{},
		URL:    &url.URL{Scheme: "http", Host: s.cache, Path: "/", RawQuery: query.Encode()},
	}
	signed, _, err := v4.NewSigner().PresignHTTP(ctx, credentials, request, emptyPayloadHash, service, s.region, s.now())
	return strings.TrimPrefix(signed, "http://"), err
}
