import * as Type from 'typebox'
import { CLOSED, nullable, WatchQuery } from './common.ts'

export const DEFAULT_WIREGUARD_PORT = 51_820

// An agent writes these values into the configuration of nftables and WireGuard, so each has a strict pattern.
const Port = Type.Integer({ minimum: 1, maximum: 65535 })
const Address = Type.String({ pattern: '^\\d{1,3}(\\.\\d{1,3}){3}$' })
const Subnet = Type.String({ pattern: '^\\d{1,3}(\\.\\d{1,3}){3}/(16|24)$' })
const Host = Type.String({ pattern: '^[\\w.:-]{1,253}$' })
const PublicKey = Type.String({ pattern: '^[A-Za-z0-9+/]{43}=$', description: "WireGuard's public key." })
const Mtu = Type.Integer({ minimum: 576, maximum: 65536, description: "That of the computer's link to the internet." })

export const NewNetwork = Type.Object({ subnet: Type.String({ maxLength: 100 }) }, CLOSED)

export const SubnetView = Type.Object({ subnet: nullable(Subnet) })
export type SubnetView = Type.Static<typeof SubnetView>

/** What an agent says of its end of the tunnels, each time that it waits for a change of the network. */
export const NetworkPoll = Type.Object({
  publicKey: PublicKey,
  host: Type.Optional(Host),
  port: Port,
  mtu: Mtu,
  digest: Type.Optional(Type.String({ maxLength: 64, description: 'That of the configuration which it has.' })),
  wait: WatchQuery.properties.wait,
})
export type NetworkPoll = Type.Static<typeof NetworkPoll>

export const Peer = Type.Object({
  computer: Type.String({ pattern: '^COMP-\\d+$' }),
  subnet: Subnet,
  publicKey: PublicKey,
  host: Host,
  port: Port,
  mtu: Mtu,
})
export type Peer = Type.Static<typeof Peer>

/** Partitions may open connections to other partitions only where a rule says so. */
export const AccessRule = Type.Object({
  from: Type.Array(Address, { minItems: 1 }),
  to: Type.Array(Address, { minItems: 1 }),
  ports: Type.Optional(Type.Array(Port, { minItems: 1, description: 'If this is absent, all ports are open.' })),
})
export type AccessRule = Type.Static<typeof AccessRule>

export const PublicPorts = Type.Object(
  { http: Port, https: Port },
  { description: "The instance's ports to which the ports 80 and 443 of its computer should lead." },
)
export type PublicPorts = Type.Static<typeof PublicPorts>

/** All that one computer must know of the private network. */
export const NetworkConfig = Type.Object({
  digest: Type.String(),
  subnet: Subnet,
  ownSubnet: Subnet,
  peers: Type.Array(Peer),
  instances: Type.Array(Type.String(), { description: "The guids of the computer's instances that the rules cover." }),
  rules: Type.Array(AccessRule),
  ingress: nullable(Type.Object({ address: Address, ...PublicPorts.properties })),
})
export type NetworkConfig = Type.Static<typeof NetworkConfig>

export const NetworkView = Type.Object({
  subnet: Subnet,
  computers: Type.Array(
    Type.Object({
      ...Peer.properties,
      unreachable: nullable(
        Type.Array(Type.String(), {
          description: 'The computers that it cannot reach. Null if it has not said lately.',
        }),
      ),
    }),
  ),
})
export type NetworkView = Type.Static<typeof NetworkView>

export const NetworkProblem = Type.Object({
  found: Type.String({ maxLength: 1000 }),
  remedy: Type.String({ maxLength: 2000 }),
  peer: Type.Optional(Type.String({ maxLength: 64, description: 'The computer that cannot be reached.' })),
})
export type NetworkProblem = Type.Static<typeof NetworkProblem>
