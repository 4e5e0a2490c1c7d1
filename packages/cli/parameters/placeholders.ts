import { looksSecret } from '#client/secrets'
import type { TextMap } from '#types/common'

/** These patterns match what a shell, Compose, a CI service or a template engine would have filled in. */
const PLACEHOLDERS = [
  /\$\{[A-Za-z_]\w{0,99}(:?[-?=+][^}]{0,200})?\}/,
  /\$?\{\{[ \t]{0,9}[A-Za-z_.][^{}\n]{0,200}\}\}/,
  /^\$\([^\n]{1,200}\)$/,
  /(?<![\w$])\$[A-Z_][A-Z\d_]{1,99}(?![\w$])/,
]

function warningFor(field: string, key: string, value: string): string[] {
  const found = PLACEHOLDERS.map((pattern) => pattern.exec(value)?.[0]).find(Boolean)
  if (!found) return []
  // Only a name in braces is sure not to be part of a secret, so nothing else of a secret value is shown.
  const name = /^\$\{\w+/.exec(found)?.[0]
  const hidden = name ? `${name}${found.length > name.length + 1 ? '...' : ''}}` : 'what looks like a variable'
  const shown = name || looksSecret(key, value) ? hidden : found
  return [
    `"${field}" holds ${shown}, which is sent as that very text: slapstack fills in no variables. ` +
      'If a value was meant, put it in first, with envsubst for example.',
  ]
}

/**
 * Warns of values that look like unfilled variables. A plan hides secrets, so nothing else would show such a password.
 */
export function placeholderWarnings(maps: { parameters: TextMap; sla?: TextMap }): string[] {
  return (['parameters', 'sla'] as const).flatMap((name) =>
    Object.entries(maps[name] ?? {}).flatMap(([key, value]) => warningFor(`${name}.${key}`, key, value)),
  )
}
