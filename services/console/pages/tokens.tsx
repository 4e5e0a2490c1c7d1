import { Plus } from 'lucide-react'
import type { ReactNode } from 'react'
import type { CredentialKind, CredentialView } from '#types/identity'
import { api } from '../data/api.ts'
import { useIsAdmin } from '../data/queries.ts'
import { ActionDialog, type DialogValues } from '../ui/actions.tsx'
import { RelativeTime } from '../ui/badges.tsx'
import { Input } from '../ui/inputs.tsx'
import { NewToken, reachableMasterUrl } from '../ui/new-token.tsx'
import { PageLayout } from '../ui/page.tsx'
import { PagedTable } from '../ui/table.tsx'

const KIND_LABELS: Record<CredentialKind, string> = {
  certificate: 'Certificate',
  'api-token': 'API token',
  'enrolment-token': 'Enrolment token',
  'login-link': 'Login link',
  session: 'Console session',
}

async function create({ name, user, days }: DialogValues): Promise<ReactNode> {
  const issued = await api.createApiToken({ name, user, days: days ? Number(days) : undefined })
  const command = `curl --cacert CA_FILE -H "Authorization: Bearer TOKEN" ${reachableMasterUrl()}/v1/me`
  return <NewToken issued={issued} steps="It signs in to this console, and works with the API:" command={command} />
}

function RevokeButton({ id, holder }: CredentialView): ReactNode {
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
  const createButton = (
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
    <PageLayout
      title="Tokens"
      summary="Every token, certificate and session that the master accepts."
      actions={createButton}
    >
      <div className="card">
        <PagedTable
          source={['credentials']}
          read={(page) => api.credentialPage(page)}
          keyOf={({ id }) => id}
          empty="No credentials."
          columns={{
            Id: ({ id }) => <code>{id}</code>,
            FormTarget: ({ kind }) => KIND_LABELS[kind],
            Holder: ({ holder }) => holder ?? 'a new computer',
            Name: ({ name }) => name,
            Expires: ({ expiresAt }) => (expiresAt ? <RelativeTime at={expiresAt} /> : 'never'),
            Actions: (credential) => <RevokeButton {...credential} />,
          }}
        />
      </div>
    </PageLayout>
  )
}
