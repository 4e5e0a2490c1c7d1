import { type ReactNode, useState } from 'react'
import { quote } from 'shlex'
import { serviceCommand } from '#client/command-lines'
import type { TextMap } from '#types/common'
import { EXPIRY_NOTICE_MS } from '#types/overview'
import { useNow } from '../data/clock.ts'
import { useMe } from '../data/queries.ts'
import { Badge, Moment } from '../ui/badges.tsx'
import { Card } from '../ui/page.tsx'
import { Snippet } from '../ui/values.tsx'
import type { OfService } from './props.ts'

/** The CA comes over plain HTTP, so nothing is sent unless it has a published fingerprint. */
function curlSession(connection: TextMap, prefix: string): string {
  const published = (key: string, ending = ''): string => quote(`${connection[key] ?? ''}${ending}`)
  const curl = 'curl -g --fail-with-body --cacert ca.crt'
  return [
    `curl -gf ${published('kedifa-caucase-url', '/cas/crt/ca.crt.pem')} | openssl x509 > ca.crt`,
    `echo ${published('kedifa-ca-sha256')} |\n  grep -qw "$(openssl x509 -in ca.crt -outform der | sha256sum | cut -c1-64)"`,
    `{ test -s token || ${curl.replace('-with-body', '')} -o token ${published(`${prefix}key-generate-auth-url`)}; }`,
    `${curl} -F a=@privkey.pem -F b=@fullchain.pem \\\n  ${published(`${prefix}key-upload-url`)}"$(cat token)"`,
  ].join(' &&\n')
}

function Validity({ until }: { until: string | undefined }): ReactNode {
  const left = Date.parse(until ?? '') - useNow()
  if (!until) return <Badge tone="neutral">None uploaded</Badge>
  const tone = left < EXPIRY_NOTICE_MS ? 'warning' : 'ok'
  return (
    <Badge tone={left > 0 ? tone : 'error'}>
      {left > 0 ? 'Valid until' : 'Expired at'} <Moment at={until} />
    </Badge>
  )
}

/** For a site, or for a frontend and all its sites. */
export function CertificateCard({ service }: OfService): ReactNode {
  const { connection, shared } = service
  const prefix = shared ? '' : 'master-'
  const me = useMe().data
  const [showsCurl, setShowsCurl] = useState(false)
  if (!connection[`${prefix}key-upload-url`]) return null
  return (
    <Card title="Certificate" actions={<Validity until={connection[`${prefix}certificate-expires-at`]} />}>
      <div className="stack padded">
        <p>A private key must not reach the master, so this page takes none. Upload it from the machine that has it:</p>
        <Snippet
          name="the upload command"
          text={`${serviceCommand('site cert', service, me?.name)} privkey.pem fullchain.pem`}
        />
        <details onToggle={(event) => setShowsCurl(event.currentTarget.open)}>
          <summary>Or with curl</summary>
          {showsCurl && (
            <div className="stack">
              <p className="muted">
                The token is handed out once, so keep the file <code>token</code> for the next upload.
              </p>
              <Snippet name="the curl commands" text={curlSession(connection, prefix)} />
            </div>
          )}
        </details>
      </div>
    </Card>
  )
}
