import { Plus } from 'lucide-react'
import type { ReactNode } from 'react'
import type { CredentialKind, CredentialView } from '#types/identity'
import { api } from '../data/api.ts'
import { useIsAdmin } from '../data/queries.ts'
import { ActionDialog, type Answers } from '../ui/actions.tsx'
import { When } from '../ui/badges.tsx'
import { Input } from '../ui/inputs.tsx'
import { NewToken, reachableMasterUrl } from '../ui/new-token.tsx'
import { Page } from '../ui/page.tsx'
import { PagedTable } from '../ui/table.tsx'

const KINDS: Record<CredentialKind, string> = {
  certificate: 'Certificate',
  'api-token': 'API token',
  'enrolment-token': 'Enrolment token',
  'login-link': 'Login link',
  session: 'Console session',
}

async function create({ name, user, days }: Answers): Promise<ReactNode> {
  const issued = await api.createApiToken({ name, user, days: days ? Number(days) : undefined })
  const command = `curl --cacert CA_FILE -H "Authorization: Bearer TOKEN" ${reachableMasterUrl()}/v1/me`
  return <NewToken issued={issued} steps="It signs in to this console, and works with the API:" command={command} />
}

function Revocation({ id, holder }: CredentialView): ReactNode {
  async function revoke(): Promise<string> {
    await api.revoke(id)
    return `${id} is revoked.`
  }
  return (
    <ActionDialog label="Revoke" of={id} look="quiet" title={`Revoke ${id}?`} confirm="Revoke" isDangerous run={revoke}>
      <p>
        {holder ?? 'A new computer'} can no longer use it. The links and sessions that came from it end too, which may
        sign you out.
      </p>
    </ActionDialog>
  )
}

export function TokensPage(): ReactNode {
  const isAdmin = useIsAdmin()
  const creation = (
    <ActionDialog
      label="New API token"
      icon={<Plus />}
      look="primary"
      title="New API token"
      confirm="Create"
      run={create}
    >
      <Input name="name" label="What it is for" />
      <Input name="days" label="Days until it expires" type="number" min={1} placeholder="Never" />
      {isAdmin && <Input name="user" label="Whose it is" placeholder="Yours" />}
    </ActionDialog>
  )
  return (
    <Page title="Tokens" summary="Every token, certificate and session that the master accepts." actions={creation}>
      <div className="card">
        <PagedTable
          source={['credentials']}
          read={(page) => api.credentialPage(page)}
          keyOf={({ id }) => id}
          empty="No credentials."
          columns={{
            Id: ({ id }) => <code>{id}</code>,
            Kind: ({ kind }) => KINDS[kind],
            Holder: ({ holder }) => holder ?? 'a new computer',
            Name: ({ name }) => name,
            Expires: ({ expiresAt }) => (expiresAt ? <When at={expiresAt} /> : 'never'),
            Actions: (credential) => <Revocation {...credential} />,
          }}
        />
      </div>
    </Page>
  )
}
