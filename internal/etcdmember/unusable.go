package etcdmember

import (
	"errors"
	"fmt"
	"slices"
	"syscall"

	"baton/internal/config"
	"baton/internal/etcdadmin"
)

// Unusable says what to do about the members that cannot be used, going by each one's status and this host's data.
func Unusable(cfg config.Config, statuses []etcdadmin.EndpointStatus, failed int) error {
	answers := slices.ContainsFunc(statuses, func(s etcdadmin.EndpointStatus) bool { return s.Reachable })
	closed := slices.ContainsFunc(statuses, func(s etcdadmin.EndpointStatus) bool { return errors.Is(s.Err, syscall.ECONNREFUSED) })
	_, listed := cfg.Etcd.Embedded.Member(cfg.Node)
	switch hasData := listed && specOf(cfg).dir().hasData(); {
	case !answers && !hasData && (listed || closed):
		return errors.New("the members have not started yet, or cannot be reached from here; start baton on each host of etcd.embedded.members, and etcd forms once all run")
	case 2*failed >= len(statuses):
		return fmt.Errorf("%d of %d etcd members cannot be used; start baton on those, or mend the cause given for each. If a majority is lost for good, run `baton etcd recover` on one that is left", failed, len(statuses))
	}
	return fmt.Errorf("%d of %d etcd members cannot be used; start baton there, or mend the cause given for each. `baton etcd members` shows the cluster", failed, len(statuses))
}
