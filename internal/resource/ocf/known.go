package ocf

import (
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"baton/internal/config"
)

// What metadata does not tell, for the agents of the package resource-agents.

// addressAgents raise an address that stays up when baton's deadline passes.
const addressAgents = "IPaddr IPaddr2 IPv6addr"

const networkAgents = addressAgents + " IPsrcaddr Route iface-bridge iface-macvlan iface-vlan portblock"

// plainAgents need no privilege of their own.
const plainAgents = "Delay Dummy MailTo symlink"

// serverAgents run a server on files that are already there. A shared disk below it is another step.
const serverAgents = `Pure-FTPd Squid Xinetd anything apache asterisk dhcpd dovecot jboss kamailio named nginx postfix pound
	proftpd rsyncd rsyslog slapd syslog-ng tomcat varnish vsftpd SendArp ethmonitor`

const diskAgents = "Filesystem LVM LVM-activate Raid1 ZFS crypt exportfs mdraid nfsserver vdo-vol" //nolint:misspell // an agent's name

func among(a config.Agent, lists ...string) bool {
	return a.Provider == "heartbeat" && slices.Contains(strings.Fields(strings.Join(lists, " ")), a.Type)
}

// usesStorage is true of any agent that is not known to be harmless: a needless wait costs seconds, and a disk in use twice costs its data.
func usesStorage(a config.Agent) bool { return !among(a, networkAgents, plainAgents, serverAgents) }

// privilege is a capability, and what an agent needs it for.
type privilege struct {
	bit       int
	name, use string
}

func privilegeOf(a config.Agent) (privilege, bool) {
	switch {
	case among(a, diskAgents):
		return privilege{unix.CAP_SYS_ADMIN, "CAP_SYS_ADMIN", "to manage disks and mounts"}, true
	case among(a, networkAgents):
		return privilege{unix.CAP_NET_ADMIN, "CAP_NET_ADMIN", "to change the network"}, true
	case among(a, "SendArp"):
		return privilege{unix.CAP_NET_RAW, "CAP_NET_RAW", "to send ARP"}, true
	case among(a, "anything"):
		return privilege{unix.CAP_SETUID, "CAP_SETUID", "to run su"}, true
	}
	return privilege{}, false
}
