import { type ChangeEvent, type ReactNode, useState } from 'react'
import { looksSecret } from '#client/secrets'
import type { ParameterField } from '#profile/schemas/fields'
import { Input, Select, TextArea } from '../ui/inputs.tsx'

interface Props {
  field: ParameterField
  value: string
  error: string | undefined
  onChange(value: string): void
  onBlur(): void
}

export function FieldInput({ field, value, error, onChange, onBlur }: Props): ReactNode {
  const { key, title, description, kind, choices, defaultText, isRequired } = field
  // A single-line input would drop the line breaks of a stored value.
  const [hasLines] = useState(value.includes('\n'))
  const common = {
    label: isRequired ? `${title} (required)` : title,
    code: key,
    hint: description,
    error,
    value,
    onBlur,
    onChange: ({ target }: ChangeEvent<HTMLInputElement | HTMLSelectElement | HTMLTextAreaElement>) =>
      onChange(target.value),
  }
  if (kind === 'choice') {
    const others = [...new Set([...choices, value])].filter(Boolean).map((text): [string, string] => [text, text])
    return <Select {...common} choices={[['', defaultText ? `Default (${defaultText})` : 'Not set'], ...others]} />
  }
  if (kind === 'lines' || kind === 'json' || hasLines) return <TextArea {...common} placeholder={defaultText} />
  if (kind === 'password' || (looksSecret(key, '') && kind === 'line'))
    return <Input {...common} type="password" autoComplete="new-password" />
  return <Input {...common} placeholder={defaultText} />
}

/** A collapsible part of a form. The section starts closed, unless a value in it is set. */
export function Section({
  title,
  isInUse,
  children,
}: {
  title: string
  isInUse: boolean
  children: ReactNode
}): ReactNode {
  const [isOpenAtFirst] = useState(isInUse)
  return (
    <details className="card section" open={isOpenAtFirst}>
      <summary>{title}</summary>
      <div className="stack padded">{children}</div>
    </details>
  )
}
