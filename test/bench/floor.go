package main

import (
	"context"
	"net"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/grpc"
)

// floor is a grpc-go server that decides nothing, tuned as Tollgate's is. It shows how much
// of a call's cost is grpc-go's own.
type floor struct{ answer *rlsv3.RateLimitResponse }

func (f floor) ShouldRateLimit(context.Context, *rlsv3.RateLimitRequest) (*rlsv3.RateLimitResponse, error) {
	return f.answer, nil
}

func serveFloor() error {
	listener, err := net.Listen("tcp", *floorAddr)
	if err != nil {
		return err
	}
	server := grpc.NewServer(grpc.NumStreamWorkers(256), grpc.StaticStreamWindowSize(1<<20), grpc.StaticConnWindowSize(16<<20))
	rlsv3.RegisterRateLimitServiceServer(server, floor{&rlsv3.RateLimitResponse{OverallCode: rlsv3.RateLimitResponse_OK}})
	return server.Serve(listener)
}
