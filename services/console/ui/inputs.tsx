import { Search } from 'lucide-react'
import { type ComponentProps, type ReactNode, useId } from 'react'

export interface LabelProps {
  label: string
  /** The name under which the command line and the API know the field. */
  code?: string
  hint?: string
  error?: string
}

interface ControlAttributes {
  id: string
  'aria-describedby': string
  'aria-invalid': boolean
}

/** Shows a text, with the parts between backticks as code. */
export function Prose({ text }: { text: string }): ReactNode {
  return text.split('`').map((part, index) => (index % 2 === 1 ? <code key={index}>{part}</code> : part))
}

function LabelledField({
  label,
  code,
  hint,
  error,
  children,
}: LabelProps & { children(attributes: ControlAttributes): ReactNode }): ReactNode {
  const id = useId()
  return (
    <div className="field">
      <div className="field-head">
        <label htmlFor={id}>{label}</label>
        {code && code !== label && <code className="muted">{code}</code>}
      </div>
      {children({ id, 'aria-describedby': `${id}-help`, 'aria-invalid': Boolean(error) })}
      <div id={`${id}-help`}>
        {error && <p className="error-text">{error}</p>}
        {hint && (
          <p className="hint">
            <Prose text={hint} />
          </p>
        )}
      </div>
    </div>
  )
}

/** Spell checking is off, because a browser would send what is typed to its spelling service. */
const VERBATIM = { autoComplete: 'off', autoCapitalize: 'off', spellCheck: false }

export function Input({ label, code, hint, error, ...input }: LabelProps & ComponentProps<'input'>): ReactNode {
  return (
    <LabelledField label={label} code={code} hint={hint} error={error}>
      {(attributes) => <input {...VERBATIM} {...attributes} {...input} />}
    </LabelledField>
  )
}

export function TextArea({ label, code, hint, error, ...input }: LabelProps & ComponentProps<'textarea'>): ReactNode {
  return (
    <LabelledField label={label} code={code} hint={hint} error={error}>
      {(attributes) => <textarea rows={4} {...VERBATIM} {...attributes} {...input} />}
    </LabelledField>
  )
}

type SelectProps = LabelProps & ComponentProps<'select'> & { choices: [value: string, text: string][] }

export function Select({ label, code, hint, error, choices, ...input }: SelectProps): ReactNode {
  return (
    <LabelledField label={label} code={code} hint={hint} error={error}>
      {(attributes) => (
        <select {...attributes} {...input}>
          {choices.map(([value, text]) => (
            <option key={value} value={value}>
              {text}
            </option>
          ))}
        </select>
      )}
    </LabelledField>
  )
}

export function Checkbox({ label, ...input }: { label: string } & ComponentProps<'input'>): ReactNode {
  return (
    <label className="checkbox">
      <input type="checkbox" {...input} /> {label}
    </label>
  )
}

export function SearchBox({
  label,
  value,
  onSearch,
}: {
  label: string
  value: string
  onSearch(text: string): void
}): ReactNode {
  return (
    <label className="search">
      <Search />
      <input
        type="search"
        aria-label={label}
        placeholder={label}
        maxLength={255}
        value={value}
        onChange={(event) => onSearch(event.target.value)}
        {...VERBATIM}
      />
    </label>
  )
}
