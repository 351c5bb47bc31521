package cluster

import (
	"context"
	_ "embed" // for the scripts
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"
)

var (
	//go:embed lua/head.lua
	headLua string
	//go:embed lua/append.lua
	appendLua string
	//go:embed lua/renew.lua
	renewLua string
	//go:embed lua/leave.lua
	leaveLua string

	appendScript = redis.NewScript(headLua + appendLua)
	renewScript  = redis.NewScript(headLua + renewLua)
	leaveScript  = redis.NewScript(headLua + leaveLua)
)

// readCount is the most records that one read returns.
const readCount = 256

// minRetention leaves the live nodes time to read a record.
const minRetention = time.Second

// sharedLog is one node's access to the fleet's data in Redis.
type sharedLog struct {
	servers   locator
	node      string
	retention time.Duration
	limits    limits

	keys             []string // in the order of lua/head.lua
	logKey, marksKey string
}

func newSharedLog(servers locator, node string, opts Options, lim limits) *sharedLog {
	// The braces keep all keys in one slot of a Redis Cluster.
	prefix := "{" + opts.Namespace + "}:"
	l := &sharedLog{
		servers: servers, node: node, retention: max(opts.Retention, minRetention), limits: lim,
		logKey: prefix + "log", marksKey: prefix + "marks",
	}
	l.keys = []string{prefix + "head", l.logKey, prefix + "leases", prefix + "applied", l.marksKey}
	return l
}

func (l *sharedLog) run(ctx context.Context, on primary, script *redis.Script, args ...any) *redis.Cmd {
	if on.client == nil {
		return redis.NewCmdResult(nil, errors.New("no primary has been found yet"))
	}
	ctx, cancel := context.WithTimeout(ctx, l.limits.timeout)
	defer cancel()
	common := []any{l.node, l.limits.lease.Milliseconds(), l.retention.Milliseconds(), on.configEpoch}
	return script.Run(ctx, on.client, l.keys, append(common, args...)...)
}

// append needs no check of the primary, because a record counts only once it is read back.
func (l *sharedLog) append(ctx context.Context, purges string, upto uint64) error {
	return l.run(ctx, l.servers.current(), appendScript, upto, purges, l.limits.logBytes).Err()
}

func (l *sharedLog) leave(ctx context.Context) error {
	return l.run(ctx, l.servers.current(), leaveScript).Err()
}

// fleetState is the state of the fleet at one renewal.
type fleetState struct {
	tip      position
	mark     mark
	millis   int64   // Redis's clock
	settling bool    // forgotten leases may still be running
	progress []int64 // the record that each node has reached, if asked for
}

func (l *sharedLog) renew(ctx context.Context, at position, wantProgress bool) (fleetState, error) {
	server, err := l.servers.find(ctx)
	if err != nil {
		return fleetState{}, err
	}
	reply, err := l.run(ctx, server, renewScript, at.epoch, at.term, at.id, at.seq, at.link, wantProgress).StringSlice()
	if err := l.servers.check(ctx, server, err); err != nil {
		return fleetState{}, err
	}
	const texts, counts = 5, 5
	if len(reply) < texts+counts {
		return fleetState{}, errors.New("a renewal got a short reply; check that the URL names Redis or Valkey")
	}
	numbers := make([]int64, len(reply)-texts)
	for i := range numbers {
		if numbers[i], err = strconv.ParseInt(reply[texts+i], 10, 64); err != nil {
			return fleetState{}, fmt.Errorf("the key %s is damaged; delete it: %w", l.keys[0], err)
		}
	}
	return fleetState{
		tip:      position{epoch: reply[0], term: reply[1], id: reply[2], link: reply[3], seq: numbers[0]},
		mark:     mark{epoch: reply[0], term: reply[1], id: reply[4], seq: numbers[1], live: int(numbers[2])},
		millis:   numbers[3],
		settling: numbers[3] <= numbers[4],
		progress: numbers[counts:],
	}, nil
}

// read waits up to block for records after the ID afterRecord or, unless
// afterMark is empty, for a mark after that ID.
func (l *sharedLog) read(ctx context.Context, afterRecord, afterMark string, count int, block time.Duration) ([]record, *mark, error) {
	server, err := l.servers.find(ctx)
	if err != nil {
		return nil, nil, err
	}
	block = max(block, time.Millisecond) // Zero would mean for ever.
	reading, cancel := context.WithTimeout(ctx, block+l.limits.timeout)
	defer cancel()
	args := &redis.XReadArgs{Streams: []string{l.logKey, afterRecord}, Count: int64(count), Block: block}
	if afterMark != "" {
		args.Streams = []string{l.logKey, l.marksKey, afterRecord, afterMark}
	}
	streams, err := server.client.XRead(reading, args).Result()
	if errors.Is(err, redis.Nil) {
		return nil, nil, nil
	}
	if err := l.servers.check(ctx, server, err); err != nil {
		return nil, nil, err
	}
	var records []record
	var latest *mark
	for _, stream := range streams {
		for _, message := range stream.Messages {
			if stream.Stream == l.logKey {
				records = append(records, parseRecord(message))
			} else {
				latest = new(parseMark(message))
			}
		}
	}
	return records, latest, nil
}
