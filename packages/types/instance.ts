import * as Type from 'typebox'
import { CLOSED, nullable, PageQuery, TextMap, Title } from './common.ts'
import { LeaseTerms } from './failover.ts'
import { InstanceView, State, Status } from './service.ts'

export const ChildView = Type.Object({
  title: Title,
  guid: Type.String(),
  connection: TextMap,
  healthy: Type.Boolean({ description: 'Whether its last report was ok.' }),
})
export type ChildView = Type.Static<typeof ChildView>

export const HostedView = Type.Object({
  title: Title,
  guid: Type.String(),
  type: Type.String(),
  parameters: TextMap,
  tag: nullable(Type.String({ description: "Of the host's last answer, while that stands." })),
})
export type HostedView = Type.Static<typeof HostedView>

/** All that a profile can know of its instance. */
export const InstanceDetail = Type.Object({
  guid: Type.String(),
  title: Title,
  born: Type.Integer({ description: 'Its first revision.' }),
  terms: Type.Optional(LeaseTerms),
  rootGuid: Type.String(),
  rootTitle: Title,
  release: Type.String(),
  type: Type.String(),
  state: State,
  message: Type.String({ description: 'What it waits for, or what fails.' }),
  computer: nullable(Type.String()),
  partition: nullable(Type.String()),
  address: nullable(Type.String()),
  hiddenAddress: Type.Optional(Type.String({ description: 'Where its services must listen during a switchover.' })),
  parameters: TextMap,
  children: Type.Array(ChildView),
  hosted: Type.Array(HostedView, { description: 'The started shared instances that it hosts, oldest first.' }),
  stoppedHosted: Type.Array(Type.String(), { description: 'The guids of the stopped ones.' }),
  hostedOwners: Type.Optional(
    Type.Record(Type.String(), Type.Integer(), {
      description:
        "By guid, a number that is the same for the shared instances of one owner. 0 is this instance's owner.",
    }),
  ),
})
export type InstanceDetail = Type.Static<typeof InstanceDetail>

const ExpiresAt = Type.String({
  maxLength: 64,
  description: 'When the certificate that it serves expires. The master warns its owner in time.',
})

export const HostedAnswer = Type.Object({
  guid: Type.String(),
  connection: TextMap,
  expiresAt: Type.Optional(ExpiresAt),
  error: Type.Optional(Type.String({ description: 'Why the host rejects this shared instance.' })),
  tag: Type.Optional(
    Type.String({
      maxLength: 64,
      description: 'Makes the answer final, whatever the rest of the tree does. The host need not repeat it.',
    }),
  ),
})
export type HostedAnswer = Type.Static<typeof HostedAnswer>

export const Publication = Type.Object({
  connection: Type.Optional(TextMap),
  expiresAt: Type.Optional(ExpiresAt),
  hosted: Type.Optional(Type.Array(HostedAnswer)),
  children: Type.Optional(Type.Array(Title, { description: 'All that a complete run of the profile requested.' })),
})
export type Publication = Type.Static<typeof Publication>

export const InstanceReport = Type.Object({
  revision: Type.Integer({ description: 'The revision of the assignment that this reports on.' }),
  status: Status,
  message: Type.String({ maxLength: 20_000 }),
  ...Publication.properties,
})
export type InstanceReport = Type.Static<typeof InstanceReport>

export const Bang = Type.Object(
  {
    message: Type.Optional(Type.String({ maxLength: 20_000 })),
    fault: Type.Optional(
      Type.Boolean({ description: 'If false, only this instance is deployed, and shows no error.' }),
    ),
  },
  CLOSED,
)

export const InstanceQuery = Type.Object({ ...PageQuery.properties, computer: Type.Optional(Type.String()) })
export type InstanceQuery = Type.Static<typeof InstanceQuery>

export const ListedInstance = Type.Object({ ...InstanceView.properties, owner: Type.String(), service: Title })
export type ListedInstance = Type.Static<typeof ListedInstance>
