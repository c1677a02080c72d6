#!/bin/sh
# The part to edit: three operations of your provider. As shipped, they change a route in an AWS VPC.
set -eu

route_table=rtb-0123456789abcdef0

case ${1-} in
target) # NODE: print the provider's name for that node
	case $2 in
	a) echo eni-0aaaaaaaaaaaaaaaa ;;
	b) echo eni-0bbbbbbbbbbbbbbbb ;;
	c) echo eni-0cccccccccccccccc ;;
	*) echo "node $2 is unknown: add it to $0" >&2; exit 1 ;;
	esac
	;;
point) # ADDRESS TARGET: send the address's traffic there, with no help from its last holder
	aws ec2 replace-route --route-table-id "$route_table" --destination-cidr-block "$2/32" --network-interface-id "$3"
	;;
show) # ADDRESS: print the target that has it now
	aws ec2 describe-route-tables --route-table-ids "$route_table" --output text \
		--query "RouteTables[].Routes[?DestinationCidrBlock=='$2/32'].NetworkInterfaceId"
	;;
*) echo "usage: $0 target NODE | point ADDRESS TARGET | show ADDRESS" >&2; exit 2 ;;
esac
