import type { Realm } from '#types/ca'

interface Action {
  name: string
  title: string
  path: string
  method?: string
  forUsers?: boolean
}

/** The actions have the names that caucase gives them. */
const ACTIONS: Action[] = [
  { name: 'getCACertificate', title: 'The oldest valid CA certificate', path: 'crt/ca.crt.pem' },
  { name: 'getCACertificateChain', title: 'The signed links to its successors', path: 'crt/ca.crt.json' },
  { name: 'getCertificateRevocationListList', title: 'The CRL of each valid CA', path: 'crl' },
  { name: 'getCertificateRevocationList', title: 'The CRL of one CA', path: 'crl/{+authority_key_id}' },
  { name: 'getPendingCertificateRequestList', title: 'The requests that wait', path: 'csr', forUsers: true },
  { name: 'getCertificateSigningRequest', title: 'One request', path: 'csr/{+csr_id}' },
  { name: 'getCertificate', title: 'The certificate of a request', path: 'crt/{+csr_id}' },
  { name: 'createCertificateSigningRequest', title: 'Send a request', path: 'csr', method: 'PUT' },
  {
    name: 'deletePendingCertificateRequest',
    title: 'Reject a request',
    path: 'csr/{+csr_id}',
    method: 'DELETE',
    forUsers: true,
  },
  { name: 'createCertificate', title: 'Sign a request', path: 'crt/{+crt_id}', method: 'PUT', forUsers: true },
  { name: 'renewCertificate', title: 'Renew a certificate', path: 'crt/renew', method: 'PUT' },
  { name: 'revokeCertificate', title: 'Revoke a certificate', path: 'crt/revoke', method: 'PUT' },
]

export const HOME = {
  _links: { self: { href: '/' }, getCASHAL: { title: 'cas', href: '/cas' }, getCAUHAL: { title: 'cau', href: '/cau' } },
}

/** Describes a realm's routes in HAL. The routes for users lie under `secureUrl`. */
export function describeRealm(realm: Realm, secureUrl: string): object {
  function entry({ name, title, path, method, forUsers }: Action): [string, object] {
    const href = `${forUsers ? secureUrl : ''}/${realm}/${path}`
    return [name, { title, href, method, ...(path.includes('{') && { templated: true }) }]
  }
  const links = Object.fromEntries(ACTIONS.filter(({ method }) => !method).map(entry))
  return {
    _links: { self: { href: `/${realm}` }, home: { href: '/' }, ...links },
    _actions: Object.fromEntries(ACTIONS.filter(({ method }) => method).map(entry)),
  }
}
