package main

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	goredis "github.com/redis/go-redis/v9"
)

// redisServers are one server, or the masters of a cluster.
type redisServers []process

// A node is where a master of a cluster listens.
type node struct{ port, busPort string }

// start starts one server if shards is 0, and returns the port of the first. It keeps any
// files under dir.
func (r *redisServers) start(shards int, dir string) (port string, err error) {
	nodes := make([]node, max(shards, 1))
	for i := range nodes {
		n := &nodes[i]
		if err := freePorts(&n.port, &n.busPort); err != nil {
			return "", err
		}
		cmd := exec.Command("redis-server", "--bind", "127.0.0.1", "--port", n.port, "--save", "")
		if shards > 0 {
			layoutFile := filepath.Join(dir, "nodes-"+n.port+".conf")
			_ = os.Remove(layoutFile) // An earlier trial may have had this port.
			cmd.Args = append(cmd.Args, "--cluster-enabled", "yes", "--cluster-port", n.busPort, "--cluster-config-file", layoutFile)
		}
		server, err := start(cmd, n.port)
		if err != nil {
			return "", err
		}
		*r = append(*r, server)
	}
	if shards > 0 {
		err = formCluster(nodes)
	}
	return nodes[0].port, err
}

// formCluster shares the slots evenly, and waits until every node knows of all.
func formCluster(nodes []node) error {
	const slots = 16384
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()

	var clients []*goredis.Client
	for i, n := range nodes {
		client := goredis.NewClient(&goredis.Options{Addr: loopback(n.port)})
		defer client.Close()
		err := errors.Join(
			client.ClusterAddSlotsRange(ctx, i*slots/len(nodes), (i+1)*slots/len(nodes)-1).Err(),
			client.Do(ctx, "cluster", "set-config-epoch", i+1).Err(),
		)
		for _, earlier := range clients {
			err = errors.Join(err, earlier.Do(ctx, "cluster", "meet", "127.0.0.1", n.port, n.busPort).Err())
		}
		if err != nil {
			return err
		}
		clients = append(clients, client)
	}

	for _, client := range clients {
		for !strings.Contains(client.ClusterInfo(ctx).Val(), "cluster_state:ok") {
			if err := ctx.Err(); err != nil {
				return err
			}
			time.Sleep(20 * time.Millisecond)
		}
	}
	return nil
}

func (r *redisServers) stop() {
	for _, server := range *r {
		server.stop()
	}
}

func (r *redisServers) cpu() (total time.Duration) {
	for _, server := range *r {
		total += server.cpu()
	}
	return total
}
