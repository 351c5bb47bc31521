package cluster

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/respcache/respcache/purge"
)

// position names a record of the log, and with it the whole history up to there.
type position struct {
	epoch string // changes when Redis has lost records
	term  string // changes with a restart or failover of Redis
	id    string // in the stream
	seq   int64  // counts the epoch's records without a gap
	link  string // digest of the record and all before it
}

func (p position) known() bool { return p.epoch != "" }

// earlier returns the position from which to replay for both p and q. It is
// unknown unless both are known to lie in one history.
func earlier(p, q position) position {
	switch {
	case p.epoch != q.epoch || p.term != q.term:
		return position{}
	case q.seq < p.seq:
		return q
	default:
		return p
	}
}

// record is one entry of the log: a batch of one node's purges.
type record struct {
	id         string
	millis     int64 // on Redis's clock
	seq        int64
	prev, link string // empty in an entry that no node wrote
	node       string
	upto       uint64 // the sender's number for the last purge

	version, body string
}

func parseRecord(message redis.XMessage) record {
	r := record{
		id: message.ID, prev: field(message, "prev"), link: field(message, "link"),
		node: field(message, "node"), version: field(message, "v"), body: field(message, "purges"),
	}
	// Redis vouches for the ID, and 0 is a number that no purge has.
	millis, seq, _ := strings.Cut(message.ID, "-")
	r.millis, _ = strconv.ParseInt(millis, 10, 64)
	r.seq, _ = strconv.ParseInt(seq, 10, 64)
	r.upto, _ = strconv.ParseUint(field(message, "upto"), 10, 64)
	return r
}

func field(message redis.XMessage, name string) string {
	text, _ := message.Values[name].(string)
	return text
}

func (r record) purges() ([]purge.Request, error) {
	if r.version != "1" {
		return nil, fmt.Errorf("record %s has format %.20q and this node reads format 1; upgrade it, or give other programs another namespace", r.id, r.version)
	}
	var requests []purge.Request
	for line := range strings.SplitSeq(r.body, "\n") {
		req, err := decodePurge(line)
		if err != nil {
			return nil, fmt.Errorf("record %s: %w", r.id, err)
		}
		requests = append(requests, req)
	}
	return requests, nil
}

// mark says that every live node has applied the log up to seq.
type mark struct {
	id          string // in the stream of marks
	epoch, term string
	seq         int64 // -1 when there is no such record
	live        int
}

func parseMark(message redis.XMessage) mark {
	m := mark{id: message.ID, epoch: field(message, "epoch"), term: field(message, "term")}
	var errSeq, errLive error
	m.seq, errSeq = strconv.ParseInt(field(message, "seq"), 10, 64)
	m.live, errLive = strconv.Atoi(field(message, "live"))
	if errSeq != nil || errLive != nil {
		m.seq = -1
	}
	return m
}
